"""One VISA connection, with every way of failing turned into a `ScopeFault`."""

import re
import socket
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import pyvisa
from pyvisa import rname
from pyvisa.constants import ResourceAttribute, StatusCode

from subnyq.config.errors import InputError
from subnyq.drivers.scope.raw_socket import WatchedSocket
from subnyq.drivers.scope.replies import (
    MAX_LINE,
    ScopeFault,
    bad_reply,
    parse_block_header,
    parse_number,
    parse_text,
)

# Small enough that a read over USB 1.1 or VXI-11 comes back in time for Ctrl-C.
_CHUNK = 1 << 18
_QUIET = 0.05
# Bytes a second. A scope can be silent for long while it prepares a large block.
_SLOWEST_PREPARING = 2e6
# Waits for a reply that may never come. There are two, so that one lost reply is not a missing feature.
_SOCKET_PROBES, _OTHER_PROBES = (0.03, 0.15), (0.5, 1.0)
_TERMINATOR_WAIT = 0.2
_IDENTITY = re.compile(r"[A-Za-z][^,]*(,[^,]*){3,}")


class Cancelled(Exception):
    """The link's owner asked it to stop."""


class Link:
    def __init__(self, resource: str, visa: str, timeout: float) -> None:
        self.resource = resource
        self.timeout = timeout
        self.cancel = threading.Event()
        self.identity = ""
        self.in_step = False
        """False from a failed exchange until the next `connect`."""
        self._session: Any = None
        self._socket: WatchedSocket | None = None
        self._reading: tuple[float, bool] | None = None
        self._raw = resource.upper().endswith("SOCKET")
        try:
            if not resource.lower().startswith("visa://"):
                rname.parse_resource_name(resource)
        except ValueError as error:
            raise InputError(
                f"{resource!r} is not a VISA resource: write it like TCPIP::HOST::5025::SOCKET"
            ) from error
        try:
            self._manager = pyvisa.ResourceManager(visa)
        except (OSError, ValueError, pyvisa.Error) as error:
            raise InputError(
                f"cannot load the VISA library {visa!r} ({_first_line(error).rstrip(':')}): "
                "give its path with --visa, or leave --visa out to use pyvisa-py"
            ) from error

    def connect(self) -> None:
        """Open the connection anew, and skip any reply still owed to an earlier one."""
        self.close()
        with self._exchange("*IDN?"):
            self._open()
            self._session.read_termination = "\n"
            backend: Any = getattr(self._manager.visalib, "sessions", {}).get(self._session.session)
            if WatchedSocket.fits(backend):
                self._socket = WatchedSocket(backend)
            elif self.identity:
                with suppress(pyvisa.VisaIOError, NotImplementedError):
                    self._session.clear()
            self._send("*IDN?")
            self._find_identity()

    def close(self) -> None:
        session, self._session, self._socket = self._session, None, None
        self.in_step, self._reading = False, None
        if session is not None:
            with suppress(Exception):  # A broken connection fails in as many ways on closing.
                session.close()

    def interrupt(self) -> None:
        """From another thread: end a read that is waiting, where the backend allows it."""
        if (connection := self._socket) is not None:
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def write(self, command: str) -> None:
        with self._exchange(command):
            self._send(command)

    def query(self, command: str, timeout: float | None = None) -> str:
        with self._exchange(command):
            self._send(command)
            return parse_text(self._line(timeout))

    def answers(self, command: str) -> bool:
        """Whether the scope knows a query. One that it does not know gets no reply at all."""
        for wait in _SOCKET_PROBES if self._raw else _OTHER_PROBES:
            try:
                self.query(command, min(wait, self.timeout))
                return True
            except ScopeFault as fault:
                if fault.cause != "timeout":
                    raise
            # Replies keep their order on a socket, so a slow one comes before the identity.
            if not self._raw:
                self.connect()
            elif not self.query("*IDN?").endswith(self.identity):
                self.connect()
                return True
        return False

    def number(self, command: str) -> float:
        return parse_number(self.query(command))

    def block(self, command: str, most: int, line_feeds: int = 1) -> memoryview:
        """The data of a definite-length block of at most `most` bytes, which `line_feeds` follow."""
        return self.block_into(command, room_for(most), line_feeds)

    def block_into(self, command: str, room: memoryview, line_feeds: int = 1) -> memoryview:
        """As `block`, at the start of `room`."""
        with self._exchange(command):
            self._send(command)
            head = b""
            start, length = parse_block_header(head)
            while length is None:
                head += self._read(start - len(head), self.timeout + len(room) / _SLOWEST_PREPARING)
                start, length = parse_block_header(head)
            if length == 0:
                raise ScopeFault("empty block", f"no data for {command}")
            if length > len(room):
                raise bad_reply(f"at most {len(room)} bytes for {command}", length)
            data = room[:length]
            # Some scopes send no terminator. But a line feed at the data's end may be one that came early.
            if not self._fill(data) or (not self._terminated(line_feeds) and data[-1] == ord("\n")):
                raise ScopeFault("short block", f"the reply to {command} stopped early")
            return data

    def check_in_step(self) -> None:
        """Prove that no reply since the last check was a stray one, which would shift all that follow."""
        if not (reply := self.query("*IDN?")).endswith(self.identity):
            raise bad_reply("the scope's identity", reply)

    def pause(self, seconds: float) -> None:
        if self.cancel.wait(seconds):
            raise Cancelled

    @contextmanager
    def _exchange(self, command: str) -> Iterator[None]:
        if self.cancel.is_set():
            raise Cancelled
        self.in_step = False
        try:
            yield
        except (ScopeFault, Cancelled, InputError):
            raise
        except TimeoutError as error:
            raise ScopeFault("timeout", f"no reply to {command}") from error
        except Exception as error:  # Backends raise their own kinds, and pyvisa-py a bare Exception.
            raise ScopeFault("disconnected", _first_line(error)) from error
        self.in_step = True

    def _open(self) -> None:
        try:
            with warnings.catch_warnings(action="ignore"):
                milliseconds = round(1000 * self.timeout)
                self._session = self._manager.open_resource(self.resource, open_timeout=milliseconds)
        except ValueError as error:
            if "install" not in str(error):
                raise
            raise InputError(f"pyvisa-py cannot open {self.resource}: {_first_line(error)}") from error

    def _line(self, timeout: float | None) -> bytes:
        line = self._read(MAX_LINE, timeout, line=True)
        # A block's terminator can come late, or twice.
        return line if line.strip() else self._read(MAX_LINE, timeout, line=True)

    def _fill(self, room: memoryview) -> bool:
        with suppress(TimeoutError):
            while room:
                if self._socket and not self.cancel.is_set():
                    count = self._socket.read_into(room, self.timeout)
                else:
                    count = len(data := self._read(min(len(room), _CHUNK)))
                    room[:count] = data
                room = room[count:]
        return not room

    def _terminated(self, line_feeds: int) -> bool:
        for _ in range(line_feeds):
            try:
                end = self._read(2, min(_TERMINATOR_WAIT, self.timeout), line=True)
            except TimeoutError:
                return False
            if end not in (b"\n", b"\r\n"):
                raise bad_reply("the end of a block", end)
        return True

    def _send(self, command: str) -> None:
        self._session.write_raw(command.encode("ascii") + b"\n")

    def _read(self, count: int, timeout: float | None = None, line: bool = False) -> bytes:
        """At most `count` bytes. Only a `line` ends at a line feed: data is full of them."""
        if self.cancel.is_set() and not line:
            raise Cancelled
        session, reading = self._session, (timeout or self.timeout, line)
        if reading != self._reading:
            session.timeout = 1000 * reading[0]
            session.set_visa_attribute(ResourceAttribute.termchar_enabled, line)
            self._reading = reading
        try:
            with session.ignore_warning(StatusCode.success_max_count_read):
                data: bytes = session.visalib.read(session.session, count)[0]
        except pyvisa.VisaIOError as error:
            if error.error_code == StatusCode.error_timeout:
                raise TimeoutError from error
            raise
        if not data:
            raise TimeoutError
        return data

    def _find_identity(self) -> None:
        """Read up to the reply to ``*IDN?``. Some scopes keep unread replies across connections."""
        deadline = time.monotonic() + self.timeout
        last, found = "", False
        # Only a raw socket can hold replies after that one; other transports report an idle read as an error.
        while (self._raw or not found) and time.monotonic() < deadline and not self.cancel.is_set():
            try:
                line = self._read(_CHUNK, _QUIET if found else None, line=True)
            except TimeoutError:
                break
            last = line[-256:].decode("latin-1").strip().removeprefix("*IDN ")
            if self.identity and last.endswith(self.identity):
                last = self.identity
            found = last == self.identity if self.identity else bool(_IDENTITY.fullmatch(last))
        if not last:
            raise TimeoutError
        if not last.isprintable() or self.identity not in ("", last):
            raise bad_reply(self.identity or "an identity", last)
        self.identity = last


def room_for(size: int) -> memoryview:
    """Memory that is not cleared first."""
    return np.empty(size, np.uint8).data


def _first_line(error: Exception) -> str:
    return (getattr(error, "strerror", None) or str(error) or type(error).__name__).splitlines()[0]
