"""Mends three faults of pyvisa-py's raw sockets, by standing in for the socket that it opened."""

import select
import socket
from typing import Any

_CLOSED = "the scope closed the connection"


class WatchedSocket:
    def __init__(self, backend: Any) -> None:
        connection: socket.socket = backend.interface
        self._backend, self._connection = backend, connection
        self.fileno, self.send = connection.fileno, connection.send
        self.shutdown, self.close = connection.shutdown, connection.close
        # Otherwise a query that follows a command waits some 40 ms for an acknowledgement.
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        backend.interface = self

    @staticmethod
    def fits(backend: Any) -> bool:
        return hasattr(backend, "_pending_buffer") and isinstance(backend.interface, socket.socket)

    def recv(self, size: int) -> bytes:
        """pyvisa-py takes a closed peer for silence, and would spin until the timeout."""
        if data := self._connection.recv(size):
            return data
        raise ConnectionResetError(_CLOSED)

    def read_into(self, room: memoryview, timeout: float) -> int:
        """Some of a block's data, straight into place. pyvisa-py would copy it four times."""
        if pending := self._backend._pending_buffer:
            count = min(len(pending), len(room))
            room[:count] = pending[:count]
            del pending[:count]
            return count
        if not select.select([self._connection], [], [], timeout)[0]:
            raise TimeoutError
        if count := self._connection.recv_into(room):
            return count
        raise ConnectionResetError(_CLOSED)
