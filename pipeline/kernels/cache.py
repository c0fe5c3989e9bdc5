"""Where compiled kernels are kept. This module does not load numba."""

import atexit
import hashlib
import os
import shutil
import sys
import tempfile
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from pathlib import Path

_KERNELS = Path(__file__).parent
# The kernels that are compiled last.
_LAST = ("slide.slide-*.nbc", "nodes.project-*.nbc")


def chosen_root() -> Path | None:
    """The folder that the user asked for, if any."""
    chosen = os.environ.get("SUBNYQ_CACHE_DIR") or os.environ.get("NUMBA_CACHE_DIR")
    return Path(chosen).absolute() if chosen else None


def lasting_folders() -> list[Path]:
    """In order of preference: the user's choice, the install folder, the user's cache."""
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111 (never raises)
    roots = (chosen_root(), _KERNELS / "__pycache__", user_cache / "subnyq")
    name = f"kernels-{_fingerprint()}"
    return [root / name for root in roots if root is not None and root.is_absolute()]


def holds_kernels(folder: Path) -> bool:
    try:
        return all(any(folder.glob(f"*/{last}")) for last in _LAST)
    except OSError:
        return False


@cache
def cache_folder() -> Path:
    """The first lasting folder that is writable, or else a temporary one.

    numba reads only from a folder that it can write to, so kernels in a read-only one are copied over.
    """
    folders = lasting_folders()
    position = next((index for index, folder in enumerate(folders) if _is_writable(folder)), len(folders))
    folder = folders[position] if position < len(folders) else _temporary_folder()
    for read_only in folders[:position]:
        if holds_kernels(read_only) and not holds_kernels(folder):
            with suppress(OSError):  # what is missing will be compiled
                _copy_kernels(read_only, folder)
    return folder


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for each in (folder, *folder.glob("*/")):
            tempfile.TemporaryFile(dir=each).close()
    except OSError:
        return False
    return True


def _temporary_folder() -> Path:
    folder = tempfile.mkdtemp(prefix="subnyq-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def _copy_kernels(source: Path, target: Path) -> None:
    """Each file appears whole, and the mark of a full set last, since other processes may be reading."""
    for file in sorted(source.glob("*/*.nb[ic]"), key=lambda file: any(map(file.match, _LAST))):
        copy = target / file.relative_to(source)
        copy.parent.mkdir(exist_ok=True)
        shutil.copyfile(file, copy.with_suffix(f".{os.getpid()}.tmp")).replace(copy)


def _fingerprint() -> str:
    # numba notices an edit to a kernel's own file only, not to the kernels that it calls. It also ignores
    # kernels from another install folder or another version of itself, which must not count as compiled.
    digest = hashlib.sha256(os.fsencode(f"{sys.version}{_KERNELS}"))
    numba = find_spec("numba")
    versions = Path(numba.origin).parent.glob("_version.py") if numba and numba.origin else ()
    for source in (*sorted(_KERNELS.glob("*.py")), *versions):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:12]
