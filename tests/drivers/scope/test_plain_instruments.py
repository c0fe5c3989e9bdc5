"""Instruments that know only the best-documented commands, and share no code with the emulator.

They take one connection at a time, trigger at once, and ignore whatever else they are sent.
"""

import socketserver
import struct
import threading
import time
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest

from subnyq.drivers.scope import link
from subnyq.drivers.scope.replies import ScopeFault
from tests.drivers.scope.rigs import TONE, connected, worst_error

pytestmark = pytest.mark.usefixtures("unpaced")
POINTS = 1400
VOLTS = np.cos(2 * np.pi * TONE * (np.arange(POINTS) - POINTS / 2) * 1e-7)


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    """However short the wait for a query that may be unknown, the outcome must be the same."""
    monkeypatch.setattr(link, "_SOCKET_PROBES", (0.002,))


def block(values, dtype, prefix=b""):
    data = (values if "f" in dtype else np.rint(values)).astype(dtype).tobytes()
    return prefix + b"#9%09d" % len(data) + data


def descriptor():
    data = bytearray(346)
    struct.pack_into("<fff", data, 156, 0.5, 0.25, 30)
    struct.pack_into("<f", data, 176, 1e-7)
    struct.pack_into("<f", data, 328, 1)
    return b"#9000000346" + data + b"\n"


def tektronix(model, prefix, width, length_query):
    step = 0.02 / 256 ** (width - 1)
    fields = {"XINCR": "100.0E-9", "XZERO": "-70.0E-6", "YMULT": str(step), "YOFF": "10", "YZERO": "0.1"}
    return {
        "*IDN?": f"TEKTRONIX,{model},0,CF:91.1CT FV:v1.24",
        "ACQ:STATE?": "0",
        length_query: "1400",
        "CURVE?": block((VOLTS - 0.1) / step + 10, f">i{width}"),
        **{f"{prefix}:{name}?": value for name, value in fields.items()},
    }


REPLIES = {
    "rigol": {
        "*IDN?": "RIGOL TECHNOLOGIES,DS1054Z,0,00.04.03",
        ":TRIG:STAT?": "STOP",
        ":ACQ:SRAT?": "1.000000e+07",
        ":ACQ:MDEP?": "AUTO",
        ":WAV:PRE?": "0,0,1400,1,1.000000e-07,-7.000000e-05,0,2.000000e-02,-25,127",
        ":WAV:DATA?": block(VOLTS / 0.02 + 102, "u1"),
    },
    "keysight": {
        "*IDN?": "AGILENT TECHNOLOGIES,DSO-X 2024A,0,02.43",
        ":OPER:COND?": "+0",
        ":ACQ:SRAT?": "+10.0E+06",
        ":WAV:PRE?": "+1,+0,+1400,+1,+1.0E-07,-7.0E-05,+0,+1.0E-04,+0.5,+32768",
        ":WAV:DATA?": block((VOLTS - 0.5) / 1e-4 + 32768, "<u2"),
    },
    "mdo": tektronix("MDO3014", "WFMOUTPRE", 2, "HOR:RECORDLENGTH?"),
    "tbs": tektronix("TBS 1052B", "WFMPRE", 1, "WFMPRE:NR_PT?"),
    "siglent-legacy": {
        "*IDN?": "Siglent Technologies,SDS1204X-E,0,7.6.1.15",
        "SAST?": "SAST Stop",
        "SARA?": "SARA 10.0MSa/s",
        "TDIV?": "TDIV 1.00E-05S",
        "C1:VDIV?": "C1:VDIV 5.00E-01V",
        "C1:OFST?": "C1:OFST 2.00E-01V",
        "SANU? C1": "SANU 1.40E+03pts",
        "C1:WF? DAT2": block((VOLTS + 0.2) / 0.02, "i1", b"C1:WF ALL,") + b"\n",
    },
    "siglent": {
        "*IDN?": "Siglent Technologies,SDS2504X Plus,0,5.3.1.3.9R10",
        ":TRIG:STAT?": "Stop",
        ":ACQ:SRAT?": "1.00E+07",
        ":ACQ:POIN?": "1.40E+03",
        ":WAV:MAXP?": "10000000",
        ":TIM:SCAL?": "1.40E-05",
        ":WAV:PRE?": descriptor(),
        ":WAV:DATA?": block((VOLTS + 0.25) * 60, "i1") + b"\n",
    },
    "rohde-schwarz": {
        "*IDN?": "Rohde&Schwarz,RTB2004,1333.1005k04/0,02.300",
        "ACQ:STAT?": "COMP",
        "ACQ:SRAT?": "1.0000E+07",
        "CHAN1:DATA:HEAD?": "-7E-05,6.99E-05,1400,1",
        "CHAN1:DATA:XOR?": "-7E-05",
        "CHAN1:DATA:XINC?": "1E-07",
        "CHAN1:DATA?": block(VOLTS, "<f4"),
    },
}


@contextmanager
def instrument(replies, send=lambda write, reply: write(reply + b"\n")):
    class Connection(socketserver.StreamRequestHandler):
        disable_nagle_algorithm = True

        def handle(self):
            for line in self.rfile:
                if (reply := replies.get(line.decode().strip())) is not None:
                    send(self.wfile.write, reply.encode() if isinstance(reply, str) else reply)

    with socketserver.TCPServer(("127.0.0.1", 0), Connection) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield SimpleNamespace(resource=f"TCPIP0::127.0.0.1::{server.server_address[1]}::SOCKET")
        server.shutdown()


@pytest.mark.parametrize("model", REPLIES)
def test_only_the_documented_commands_are_needed(model):
    with instrument(REPLIES[model]) as server, connected(server) as scope:
        capture = scope.capture()
    assert (capture.length, capture.rate) == (POINTS, 1e7)
    assert worst_error(capture.waveforms[0]) < 0.011


def without_terminator(write, reply):
    write(reply if reply.startswith(b"#") else reply + b"\n")


def with_carriage_returns(write, reply):
    write(reply + b"\r\n")


def in_dribbles(write, reply):
    for piece in (reply[:1], reply[1:5], reply[5:], b"\n"):
        write(piece)
        time.sleep(0.002)


@pytest.mark.parametrize("send", [without_terminator, with_carriage_returns, in_dribbles])
def test_other_ways_to_end_a_reply(send):
    with instrument(REPLIES["rigol"], send) as server, connected(server) as scope:
        assert max(worst_error(scope.capture().waveforms[0]) for _ in range(2)) < 0.011


def test_a_slow_setting_is_not_taken_for_a_missing_one(caplog):
    def slowly(write, reply):
        time.sleep(0.25 * (reply == b"HRES"))
        write(reply + b"\n")

    with instrument(REPLIES["rigol"] | {":ACQ:TYPE?": "HRES"}, slowly) as server, connected(server) as scope:
        assert worst_error(scope.capture().waveforms[0]) < 0.011
    assert "--fix-modes" in caplog.text


def capture_fails(model, data, message):
    with (
        instrument(REPLIES[model] | {":WAV:DATA?": data}) as server,
        connected(server) as scope,
        pytest.raises(ScopeFault, match=message),
    ):
        scope.capture()


@pytest.mark.parametrize("model", ["rigol", "siglent"])
def test_a_terminator_is_never_taken_for_the_last_sample(model):
    whole = REPLIES[model][":WAV:DATA?"]
    capture_fails(model, whole[:20] + whole[21:], "short block")


def test_a_block_longer_than_the_record_is_refused_unread():
    capture_fails("rigol", b"#9999999999", "at most 1400 bytes")
