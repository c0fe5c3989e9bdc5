"""ZeroMQ sockets with bounded queues, optional encryption, and connections that mend themselves."""

import itertools
import logging
import struct
import time
from collections.abc import Callable, Sequence
from typing import Any

import zmq

from subnyq.config.errors import InputError
from subnyq.config.settings import NetworkSettings
from subnyq.stream.notices import Throttled
from subnyq.stream.transport import doorman, endpoints, rendezvous
from subnyq.stream.transport.keys import Keys, load_keys
from subnyq.stream.transport.wire import MAX_FRAME_BYTES

log = logging.getLogger(__name__)

# How many messages wait for each subscriber. When that many do, it misses new ones.
# It is set once: lowering it on a live connection can block that connection for good.
QUEUE_MESSAGES, QUEUE_CAPTURES = 512, 16
RECEIVE_QUEUE_MESSAGES = 8

# Plain ints: pyzmq's enums and its multipart helpers cost microseconds on every frame.
_NOW, _MORE, _RCVMORE = int(zmq.DONTWAIT), int(zmq.SNDMORE), int(zmq.RCVMORE)
_NOW_MORE, _EVENTS, _POLLIN = _NOW | _MORE, int(zmq.EVENTS), int(zmq.POLLIN)
_get: Callable[[Any, int], Any] = zmq.Socket.get
_REFUSED = zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
_REFUSED |= zmq.EVENT_HANDSHAKE_FAILED_AUTH
_WATCHED = _REFUSED | zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED
_MEND_INTERVAL = 0.05
_monitor_numbers = itertools.count()

Socket = zmq.Socket[bytes]


class Publisher:
    """Never waits for a subscriber, unless it is `lossless`."""

    def __init__(
        self, endpoint: str, network: NetworkSettings, *, lossless: bool = False, queue: int = QUEUE_MESSAGES
    ) -> None:
        keys = load_keys(network.keys)
        address = endpoints.for_binding(endpoint, may_leave_host=keys is not None or network.insecure)
        self._claim = rendezvous.Claim(endpoint) if rendezvous.is_needed(endpoint) else None
        if self._claim is not None:
            address, keys = rendezvous.ANY_PORT, keys or self._claim.keys
        self.lossless = lossless
        self._context = zmq.Context()
        self._socket = _open(self._context, zmq.XPUB, address, keys, max_frame=4096)
        self._socket.xpub_nodrop = lossless
        self._socket.sndhwm = queue
        self._socket.sndtimeo = 100
        self._prefixes: set[bytes] = set()
        if keys is not None:
            doorman.guard(self._context, keys)
            self._socket.curve_server = True
        try:
            self._socket.bind(address)
        except zmq.ZMQError as error:
            self.close()
            raise InputError(f"cannot bind {endpoint}: {zmq.strerror(error.errno or 0)}") from None
        self.endpoint = self._socket.get_string(zmq.LAST_ENDPOINT)
        if self._claim is not None:
            self._claim.announce(self.endpoint)
            self.endpoint = endpoint

    def send(self, frames: list[bytes]) -> bool:
        """False means that a lossless publisher has no room yet, and has sent nothing."""
        send = self._socket.send
        try:
            send(frames[0], _MORE if self.lossless else _NOW_MORE)
        except zmq.Again:
            return False
        for frame in frames[1:-1]:
            send(frame, _NOW_MORE)
        send(frames[-1], _NOW)
        return True

    def take_leave(self, last_words: Callable[[], list[list[bytes]]], give_up: Callable[[], bool]) -> None:
        """Repeat some messages until the subscribers hang up, which shows that they have read everything.

        A full queue would drop a single last message, and closing would discard what is still on its way.
        """
        while True:
            for frames in (messages := last_words()):
                self.send(frames)
            if not any(self.is_wanted(frames[0], 0.05) for frames in messages) or give_up():
                return

    def is_wanted(self, topic: bytes, wait: float = 0.0) -> bool:
        """Whether anyone subscribes to `topic`, after waiting so many seconds at most for a change."""
        for _ in range(100):
            if not self._socket.poll(round(1000 * wait)):
                break
            wait, change = 0.0, self._socket.recv()
            if change[:1] == b"\x01" and len(self._prefixes) < 1000:
                self._prefixes.add(change[1:])
            elif change[:1] == b"\x00":
                self._prefixes.discard(change[1:])
        return any(topic.startswith(prefix) or prefix.startswith(topic) for prefix in self._prefixes)

    def close(self, linger: float = 0.2) -> None:
        self._socket.close(linger=round(1000 * linger))
        self._context.term()
        if self._claim is not None:
            self._claim.close()


class Subscriber:
    """Receives from several endpoints in turn. They may come and go at any time."""

    def __init__(
        self, addresses: Sequence[str], network: NetworkSettings, queue: int = RECEIVE_QUEUE_MESSAGES
    ) -> None:
        keys = load_keys(network.keys)
        checked = list(dict.fromkeys(map(endpoints.for_connecting, addresses)))
        self._context = zmq.Context()
        self.links = [Link(self._context, address, keys, queue) for address in checked]
        self._turn = 0
        self._mend_at = 0.0

    def receive(self, wait: float) -> tuple["Link", list[bytes], bool] | None:
        """The next message, and whether it had to be waited for. The first call connects."""
        if (now := time.monotonic()) >= self._mend_at:
            self._mend_at = now + _MEND_INTERVAL
            for link in self.links:
                link.mend(now)
        if link_ready := self._next_ready():
            return link_ready, link_ready.read(), False
        zmq.zmq_poll([(link.socket, _POLLIN) for link in self.links], round(1000 * wait))
        if link_ready := self._next_ready():
            return link_ready, link_ready.read(), True
        return None

    def _next_ready(self) -> "Link | None":
        for _ in self.links:
            self._turn = (self._turn + 1) % len(self.links)
            if (link := self.links[self._turn]).is_ready():
                return link
        return None

    def close(self) -> None:
        self._context.destroy(linger=0)


class Link:
    """The connection to one publisher. ZeroMQ reconnects by itself, except after an oversized frame
    or a refusal. With keys, each trusted one is tried in turn as the publisher's."""

    def __init__(self, context: zmq.Context[Socket], endpoint: str, keys: Keys | None, queue: int) -> None:
        self.endpoint = endpoint
        self.rejected = 0
        self._context, self._keys, self._queue = context, keys, queue
        self._refusals = 0
        self._reopen_at: float | None = 0.0
        self._admitted = False
        self._warn = Throttled(log)
        self.socket = context.socket(zmq.SUB)
        self._monitor: Socket | None = None
        self._listing: rendezvous.Listing | None = None

    def is_ready(self) -> bool:
        return bool(_get(self.socket, _EVENTS) & _POLLIN)

    def read(self) -> list[bytes]:
        socket = self.socket
        frames = [socket.recv(_NOW)]
        while _get(socket, _RCVMORE):
            frames.append(socket.recv(_NOW))
        return frames

    def reject(self, reason: object) -> None:
        self.rejected += 1
        self._warn(f"dropped a message from {self.endpoint} ({self.rejected} so far): {reason}")

    def hang_up(self) -> None:
        """Let a publisher that is taking its leave go, then wait for its successor."""
        self._disconnect()
        self.socket = self._context.socket(zmq.SUB)
        self._admitted, self._reopen_at = False, time.monotonic() + 0.25

    def mend(self, now: float) -> None:
        while self._monitor is not None and self._monitor.poll(0):
            self._note(struct.unpack_from("=H", self._monitor.recv_multipart()[0])[0], now)
        if not self._admitted and rendezvous.is_needed(self.endpoint):
            # Each run of the publisher has another port and key.
            listing = rendezvous.look_up(self.endpoint)
            if listing != self._listing:
                self._listing, self._reopen_at = listing, now
        if self._reopen_at is not None and now >= self._reopen_at and not self.is_ready():
            if self._admitted:
                self.reject(f"a frame is garbled or over {MAX_FRAME_BYTES} bytes")
            self._reopen()

    def _note(self, event: int, now: float) -> None:
        if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            self._admitted, self._reopen_at = True, None
        elif event == zmq.EVENT_DISCONNECTED and self._reopen_at is None:
            self._reopen_at = now + 0.2
        elif event == zmq.EVENT_CONNECT_RETRIED and self._admitted:
            self._admitted, self._reopen_at = False, None
        elif event & _REFUSED and not self._admitted and self._reopen_at is None:
            self._refusals += 1
            tried_all = self._refusals % (len(self._keys.trusted) if self._keys else 1) == 0
            self._reopen_at = now + (0.5 if tried_all else 0.0)
            if tried_all:
                self._warn(f"{self.endpoint} refuses us: both ends need --keys, and must trust each other")

    def _disconnect(self) -> None:
        if self._monitor is not None:
            self.socket.disable_monitor()
            self._monitor.close(linger=0)
            self._monitor = None
        self.socket.close(linger=0)

    def _reopen(self) -> None:
        self._disconnect()
        address, keys = self.endpoint, self._keys
        if self._listing is not None:
            address, keys = self._listing.address, keys or self._listing.keys
        self.socket = _open(self._context, zmq.SUB, address, keys, MAX_FRAME_BYTES)
        self.socket.rcvhwm = self._queue
        self.socket.reconnect_ivl = 50
        if keys is not None:
            self.socket.curve_serverkey = keys.trusted[self._refusals % len(keys.trusted)]
        self.socket.subscribe(b"")  # all, so that a wrong kind of publisher can be named
        name = f"inproc://monitor-{next(_monitor_numbers)}"
        self._monitor = self.socket.get_monitor_socket(_WATCHED, name)
        self._admitted, self._reopen_at = False, None
        if rendezvous.is_needed(address):  # nobody publishes there yet
            return
        try:
            self.socket.connect(address)
        except zmq.ZMQError as error:
            raise InputError(f"cannot connect to {self.endpoint}: {zmq.strerror(error.errno or 0)}") from None


def _open(context: zmq.Context[Socket], kind: Any, address: str, keys: Keys | None, max_frame: int) -> Socket:
    socket = context.socket(kind)
    socket.linger = 0
    socket.ipv6 = "[" in address
    socket.maxmsgsize = max_frame + 64  # CURVE's envelope counts too
    # A host that loses power sends no goodbye.
    socket.tcp_keepalive, socket.tcp_keepalive_idle, socket.tcp_keepalive_intvl = 1, 1, 1
    socket.tcp_keepalive_cnt = 10
    if keys is not None:
        socket.curve_publickey, socket.curve_secretkey = keys.public, keys.secret
    return socket
