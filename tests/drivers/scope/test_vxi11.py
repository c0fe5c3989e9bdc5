"""A message-based VISA resource, as USB and GPIB also are: the emulator behind a small VXI-11 server."""

import socketserver
import struct
import threading
from contextlib import contextmanager
from types import SimpleNamespace

import pytest

from subnyq.drivers.scope.replies import ScopeFault
from tests.drivers.scope.rigs import FAMILIES, connected, emulator, worst_error

pytestmark = pytest.mark.usefixtures("unpaced")
CREATE_LINK, WRITE, READ, CLEAR = 10, 11, 12, 15
IO_TIMEOUT, HAS_TERMINATOR = 15, 128
COUNT_REACHED, TERMINATOR_SEEN, END = 1, 2, 4


class Core(socketserver.StreamRequestHandler):
    disable_nagle_algorithm = True
    unread = b""

    def handle(self):
        while mark := self.rfile.read(4):
            call = self.rfile.read(int.from_bytes(mark) & 0x7FFFFFFF)
            result = self.perform(int.from_bytes(call[20:24]), call[40:])
            reply = call[:4] + struct.pack(">5I", 1, 0, 0, 0, 0) + result
            self.wfile.write((len(reply) | 1 << 31).to_bytes(4) + reply)

    def perform(self, procedure, arguments):
        if procedure == CREATE_LINK:
            return struct.pack(">4I", 0, 1, 0, 1 << (20 if self.server.restarts else 16))
        if procedure == WRITE:
            size = int.from_bytes(arguments[16:20])
            # As IEEE 488.2 has it, a new message discards what was not read.
            self.unread, _ = self.server.emulator.answer(arguments[20 : 20 + size].decode())
            return struct.pack(">2I", 0, size)
        if procedure == READ:
            _, count, _, _, flags, terminator = struct.unpack(">6I", arguments)
            data, reason = self.unread[:count], COUNT_REACHED
            if flags & HAS_TERMINATOR and terminator in data:
                data, reason = data[: data.index(terminator) + 1], TERMINATOR_SEEN
            self.unread = self.unread[len(data) :]
            if self.server.restarts and self.unread:
                self.unread = data + self.unread
            status = (0 if data else IO_TIMEOUT, reason if self.unread else END, len(data))
            return struct.pack(">3I", *status) + data + bytes(-len(data) % 4)
        if procedure == CLEAR:
            self.unread = b""
        return bytes(4)


@contextmanager
def over_vxi11(emulated, restarts=False):
    """A scope that `restarts` begins its reply again at each read request, as a DS1000Z does on USB."""
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Core) as server:
        server.emulator, server.daemon_threads, server.restarts = emulated, True, restarts
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield SimpleNamespace(resource=f"TCPIP::127.0.0.1,{server.server_address[1]}::INSTR")
        server.shutdown()


@pytest.mark.parametrize("model", FAMILIES)
def test_captures_and_recovery(model):
    with emulator(model, points=70_000) as emulated, over_vxi11(emulated) as server:
        before = dict(emulated.scope.values)
        with connected(server) as scope:
            for fault in ("timeout", "short", "empty"):
                emulated.next_faults.append(fault)
                with pytest.raises(ScopeFault, match=fault):
                    scope.capture()
                capture = scope.capture()
                assert capture.length == 70_000
                assert worst_error(capture.waveforms[0]) < 0.1
        assert emulated.scope.values == before


def test_a_scope_that_restarts_its_reply_at_each_read():
    with (
        emulator("rigol", points=300_000, noise=0) as emulated,
        over_vxi11(emulated, restarts=True) as server,
    ):
        with connected(server) as scope:
            capture = scope.capture()
        assert capture.length == 300_000
        assert worst_error(capture.waveforms[0]) < 0.1


def test_a_setting_that_the_model_lacks():
    with emulator("rigol") as emulated, over_vxi11(emulated) as server, connected(server) as scope:
        assert scope.dialect.setting(":ACQ:AAL") is None
        assert worst_error(scope.capture().waveforms[0]) < 0.1
