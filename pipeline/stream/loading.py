"""Get the kernels ready before the first block. Run as a program, it compiles them."""

import gc
import logging
import os
import subprocess
import sys
import threading

from subnyq.analysis.warmup import is_compiled, warm_up
from subnyq.kernels.cache import cache_folder, lasting_folders

log = logging.getLogger(__name__)


def load_kernels() -> None:
    """Do this before receiving anything, or the first blocks would wait for the compiler and be skipped."""
    if not is_compiled():
        log.info("compiling the kernels for this machine, which happens only once and can take a minute")
        if cache_folder() in lasting_folders():  # otherwise the folder is this process's alone
            _compile_apart()
    warm_up()
    # Or each full collection would walk all of numba's objects, and hold the estimates up meanwhile.
    gc.freeze()


def _compile_apart() -> None:
    """The compiler never gives back its 100 MB. If this fails, `warm_up` compiles after all and says why."""
    command = [sys.executable, "-P", "-m", __name__]
    quiet = subprocess.DEVNULL
    child = subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, start_new_session=True
    )
    with child:
        try:
            child.wait()
        finally:
            child.kill()


def _follow_parent() -> None:
    os.read(0, 1)
    os._exit(1)


if __name__ == "__main__":
    threading.Thread(target=_follow_parent, daemon=True).start()
    warm_up()
