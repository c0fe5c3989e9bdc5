"""CURVE keys. Each host has a folder with its own pair and, in trusted/, the public keys that it admits."""

import os
import re
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import zmq
from zmq.auth.certs import create_certificates, load_certificate
from zmq.utils import z85

from subnyq.config.errors import InputError

_SECRET = "host.key_secret"
_PUBLIC = "host.key"
_TRUSTED = "trusted"


@dataclass(frozen=True)
class Keys:
    public: bytes
    secret: bytes
    trusted: tuple[bytes, ...]


def make_keys(folder: Path, names: Sequence[str]) -> None:
    """Make a folder for each new host, and let all the hosts in `folder` trust each other."""
    _need_curve()
    for name in names:
        if not re.fullmatch(r"\w[\w.-]{0,63}", name):
            raise InputError(f"{name!r} cannot name a host: use letters, digits, '.', '-' and '_'")
        if names.count(name) > 1 or os.path.lexists(folder / name):
            raise InputError(f"{folder / name} exists, and keys are never replaced: choose another name")
    old_mask = os.umask(0o077)
    try:
        for name in names:
            (folder / name).mkdir(0o700, parents=True)  # Windows heeds this mode, but no umask
            (folder / name / _TRUSTED).mkdir()
            create_certificates(folder / name, Path(_PUBLIC).stem)
        hosts = [secret.parent for secret in folder.glob(f"*/{_SECRET}")]
        for host in hosts:
            # Between old hosts nothing is copied, so a key that was revoked stays so.
            for peer in (peer for peer in hosts if host.name in names or peer.name in names):
                shutil.copyfile(peer / _PUBLIC, host / _TRUSTED / f"{peer.name}.key")
    except OSError as error:
        raise InputError(f"cannot write the keys in {folder}: {error.strerror}") from error
    finally:
        os.umask(old_mask)


def load_keys(folder: str | None) -> Keys | None:
    if folder is None:
        return None
    _need_curve()
    path = Path(folder) / _SECRET
    if not os.path.isfile(path):  # noqa: PTH113 (Path.is_file raises where the folder is closed to us)
        raise InputError(f"cannot read {path}: give one host's folder, as made by 'subnyq keys'")
    if os.name == "posix" and path.stat().st_mode & 0o077:
        raise InputError(f"other users can read {path}: run chmod 600 on it")
    public, secret = _read(path, 2)
    trusted = [_read(each, 1)[0] for each in sorted((path.parent / _TRUSTED).glob("*.key"))]
    if not trusted:
        raise InputError(
            f"{path.parent / _TRUSTED} holds no key: copy each peer's {_PUBLIC} there as NAME.key"
        )
    return Keys(public, secret, tuple(sorted(set(trusted), key=lambda key: (key == public, key))))


def _read(path: Path, count: int) -> list[bytes]:
    try:
        keys = [key or b"" for key in load_certificate(path)[:count]]
        if all(len(z85.decode(key)) == 32 for key in keys):
            return keys
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or 'not a file'}") from error
    except Exception:  # pyzmq has no one error for a damaged key
        pass
    raise InputError(f"{path} is not a CURVE key: make new ones with 'subnyq keys'")


def _need_curve() -> None:
    if not zmq.has("curve"):
        raise InputError("this pyzmq was built without CURVE: install the wheel from PyPI")
