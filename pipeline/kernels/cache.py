"""Where compiled kernels are kept. This module does not load numba."""

import atexit
import hashlib
import os
import shutil
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

_KERNELS = Path(__file__).parent


@cache
def cache_folder() -> Path:
    """The first writable of: the user's choice, the install folder, the user's cache, a temporary folder."""
    chosen = os.environ.get("SUBNYQ_CACHE_DIR") or os.environ.get("NUMBA_CACHE_DIR")
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 (never raises)
    for root in ([Path(chosen)] if chosen else []) + [_KERNELS / "__pycache__", Path(user_cache, "subnyq")]:
        folder = root / f"kernels-{_fingerprint()}"
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    fallback = tempfile.mkdtemp(prefix="subnyq-")
    atexit.register(shutil.rmtree, fallback, ignore_errors=True)
    return Path(fallback)


def _fingerprint() -> str:
    # numba notices an edit to a kernel's own file only, not to the kernels that it calls.
    digest = hashlib.sha256(sys.version.encode())
    for source in sorted(_KERNELS.glob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:12]
