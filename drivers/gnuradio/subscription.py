"""The connection to a PUB sink. ZeroMQ keeps quiet about every way in which it fails, so this names them."""

import logging
import re
import struct
import time

import zmq

from subnyq.config.errors import InputError

log = logging.getLogger(__name__)

MAX_MESSAGE_BYTES = 16 << 20
_WAIT_MS, _EVENT_WAIT_MS = 200, 50
_PATIENCE = 2.0
_ENDINGS = zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED
# ZMTP 3.0 with the NULL mechanism. A peer answers with its own greeting, and then its socket's type.
_GREETING = (b"\xff" + bytes(8) + b"\x7f\x03\x00NULL").ljust(64, b"\0")
_SOCKET_TYPE = re.compile(rb"\x0bSocket-Type\0\0\0(.)([A-Z]+)", re.S)


class Subscription:
    def __init__(self, endpoint: str) -> None:
        self._endpoint = endpoint
        self._context = zmq.Context()
        self._heard = False
        self._complain_at: float | None = time.monotonic() + _PATIENCE
        self._connect()

    def receive(self) -> list[bytes] | str | None:
        """A message's frames, or why the connection ended, or None after a short wait."""
        if self._socket.poll(_WAIT_MS):
            self._heard = True
            return self._socket.recv_multipart()
        self._note_events(0)
        if not self._events & _ENDINGS or self._socket.poll(0):
            self._complain_of_silence()
            return None
        cause = self._diagnose()
        self._socket.disable_monitor()
        self._monitor.close(0)
        self._socket.close(0)
        self._connect()
        return cause

    def close(self) -> None:
        self._context.destroy(0)

    def _connect(self) -> None:
        self._socket = self._context.socket(zmq.SUB)
        self._socket.setsockopt(zmq.MAXMSGSIZE, MAX_MESSAGE_BYTES)
        self._socket.setsockopt(zmq.TCP_KEEPALIVE, 1)
        # ZeroMQ's own reconnection would join the samples before and after the break, so put it off.
        self._socket.setsockopt(zmq.RECONNECT_IVL, 10**9)
        self._socket.subscribe(b"")
        self._events = 0
        self._monitor = self._socket.get_monitor_socket(_ENDINGS | zmq.EVENT_HANDSHAKE_SUCCEEDED)
        try:
            self._socket.connect(self._endpoint)
        except zmq.ZMQError as error:
            self.close()
            raise InputError(
                f"cannot connect to {self._endpoint!r} ({error.strerror}): give the PUB sink's address, "
                "such as tcp://127.0.0.1:5555"
            ) from error

    def _note_events(self, wait_ms: int) -> None:
        while self._monitor.poll(wait_ms):
            self._events |= struct.unpack_from("=H", self._monitor.recv_multipart()[0])[0]

    def _diagnose(self) -> str:
        if self._events & zmq.EVENT_HANDSHAKE_SUCCEEDED:
            # ZeroMQ plans to retry unless it hung up itself, as it does on a message that is too large.
            self._note_events(0 if self._events & zmq.EVENT_CONNECT_RETRIED else 4 * _EVENT_WAIT_MS)
            if not self._events & zmq.EVENT_CONNECT_RETRIED:
                problem = (
                    f"{self._endpoint} sent a message of over {MAX_MESSAGE_BYTES >> 20} MiB: give the PUB "
                    "sink a vector length of 1, and lower the Minoutbuf of the block before it"
                )
                if not self._heard:
                    raise InputError(problem)
                log.warning("%s", problem)
                return "oversized message"
        elif self._events & zmq.EVENT_DISCONNECTED and (kind := self._peer_type()) not in ("", "PUB", "XPUB"):
            raise InputError(f"{self._endpoint} is a ZeroMQ {kind} socket: use a ZMQ PUB Sink in its place")
        self._complain_of_silence()
        return "disconnected"

    def _peer_type(self) -> str:
        """Read from the handshake. A socket of the matching type would take messages from their reader."""
        with self._context.socket(zmq.STREAM) as probe:
            probe.setsockopt(zmq.LINGER, 0)
            probe.connect(self._endpoint)
            if not probe.poll(_EVENT_WAIT_MS):
                return ""
            peer, reply = probe.recv_multipart()
            try:
                probe.send_multipart([peer, _GREETING], zmq.DONTWAIT)
            except zmq.ZMQError:  # It has hung up.
                return ""
            while len(reply) < 1024 and probe.poll(_WAIT_MS) and (data := probe.recv_multipart()[1]):
                if stated := _SOCKET_TYPE.search(reply := reply + data):
                    return stated[2][: stated[1][0]].decode()
        return ""

    def _complain_of_silence(self) -> None:
        if self._heard or self._complain_at is None or time.monotonic() < self._complain_at:
            return
        self._complain_at = None
        if self._events & zmq.EVENT_HANDSHAKE_SUCCEEDED:
            log.warning("%s sends nothing: waiting for its flow graph to run", self._endpoint)
        else:
            log.warning("no ZMQ PUB Sink answers at %s: waiting for one", self._endpoint)
