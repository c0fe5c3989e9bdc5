"""Get the kernels ready before the first block. Run as a program, it compiles them."""

import gc
import logging
import os
import subprocess
import sys
import threading
from contextlib import ExitStack

from subnyq.analysis.warmup import is_compiled, warm_up, warm_up_later_kernels
from subnyq.kernels.cache import cache_folder, lasting_folders
from subnyq.stream.machine import memory, usable_cores

log = logging.getLogger(__name__)

_PARTS = {"all": warm_up, "later": warm_up_later_kernels}
# Bytes of memory.
_ROOM_FOR_TWO = 1.5e9


def load_kernels() -> None:
    """Do this before receiving anything, or the first blocks would wait for the compiler and be skipped."""
    if not is_compiled():
        log.info("compiling the kernels for this machine, which happens only once and can take a minute")
        compile_apart()
    warm_up()
    # Or each full collection would walk all of numba's objects, and hold the estimates up meanwhile.
    gc.freeze()


def compile_apart() -> None:
    """The compiler never gives back its 100 MB. If this fails, `warm_up` compiles after all and says why."""
    if cache_folder() not in lasting_folders():  # it is this process's alone
        return
    roomy = usable_cores() > 1 and memory() > _ROOM_FOR_TWO
    quiet = subprocess.DEVNULL
    with ExitStack() as stack:
        children = []
        for part in list(_PARTS)[: 1 + roomy]:
            command = [sys.executable, "-P", "-m", __name__, part]
            child = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, start_new_session=True
            )
            children.append(stack.enter_context(child))
            stack.callback(child.kill)
        children[0].wait()


def _follow_parent() -> None:
    os.read(0, 1)
    os._exit(1)


if __name__ == "__main__":
    threading.Thread(target=_follow_parent, daemon=True).start()
    _PARTS[sys.argv[1]]()
