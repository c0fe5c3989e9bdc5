"""ipc://PATH where there are no Unix sockets, as on Windows.

The publisher binds any port on loopback, which every user can reach, so it encrypts with a key made for
this run and admits only that key. It leaves the port and the key in a file named after PATH, in the
user's profile, where other users can neither read nor write.
"""

import hashlib
import os
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import zmq

from subnyq import system
from subnyq.config.errors import InputError
from subnyq.stream.transport.keys import Keys

ANY_PORT = "tcp://127.0.0.1:*"


class Listing(NamedTuple):
    address: str
    keys: Keys


def is_needed(endpoint: str) -> bool:
    return endpoint.startswith("ipc://") and not system.HAS_UNIX_SOCKETS


class Claim:
    """A publisher's hold on an endpoint."""

    def __init__(self, endpoint: str) -> None:
        public, secret = zmq.curve_keypair()
        self.keys = Keys(public, secret, (public,))
        self._path = _file_of(endpoint)
        try:
            self._path.parent.mkdir(0o700, parents=True, exist_ok=True)
            for each in self._path.parent.iterdir():
                _remove_unless_open(each)  # left by a publisher that was killed
            self._file = self._path.open("ab", buffering=0)
        except OSError as error:
            raise InputError(
                f"cannot bind {endpoint}: cannot write in {self._path.parent} ({error.strerror})"
            ) from error
        if not system.try_lock(self._file):
            self._file.close()
            raise InputError(f"cannot bind {endpoint}: another process publishes there")
        self._file.truncate(0)

    def announce(self, address: str) -> None:
        self._file.write(b" ".join([address.encode(), self.keys.public, self.keys.secret]) + b"\n")

    def close(self) -> None:
        self._file.close()
        _remove_unless_open(self._path)


def look_up(endpoint: str) -> Listing | None:
    """None while nobody has announced it."""
    with suppress(OSError, ValueError):
        line = _file_of(endpoint).read_bytes()
        address, public, secret = line.split()
        if line.endswith(b"\n"):
            return Listing(address.decode(), Keys(public, secret, (public,)))
    return None


def _file_of(endpoint: str) -> Path:
    path = os.path.normcase(os.path.abspath(endpoint.removeprefix("ipc://")))  # noqa: PTH100 (no disk access)
    return system.user_cache() / "endpoints" / hashlib.sha256(os.fsencode(path)).hexdigest()[:32]


def _remove_unless_open(path: Path) -> None:
    with suppress(OSError):  # Windows refuses to delete an open file
        path.unlink()
