"""The acquiring process that `run` and `demo` start. It never outlives them."""

import json
import os
import shutil
import signal
import sys
import threading
import time
from contextlib import closing
from pathlib import Path

from subnyq.cli import exits, interrupts
from subnyq.config.errors import InputError, RunError


def serve(path: Path, endpoint: str, parent: int) -> None:
    threading.Thread(target=_follow, args=(parent, path.parent), daemon=True).start()
    from subnyq.config.settings import Settings
    from subnyq.stream.acquisition import acquire, publisher_for
    from subnyq.stream.recordings import Recordings
    from subnyq.stream.sources import open_streams
    from subnyq.stream.supervisor import READY

    try:
        settings = Settings.model_validate(json.loads(path.read_bytes()))
        with (
            open_streams(settings) as streams,
            closing(publisher_for(streams, endpoint, settings, private=True)) as publisher,
            interrupts.deferred() as stop,
        ):
            print(READY, flush=True)
            acquire(streams, publisher, Recordings(None), stop.is_set, private=True)
    except (InputError, RunError) as error:
        print(json.dumps(str(error)), flush=True)
        sys.exit(2 if isinstance(error, InputError) else 1)


def _follow(parent: int, folder: Path) -> None:
    while os.getppid() == parent:
        time.sleep(0.1)
    shutil.rmtree(folder, ignore_errors=True)
    os.kill(os.getpid(), signal.SIGTERM)


if __name__ == "__main__":
    exits.run(lambda: serve(Path(sys.argv[1]), sys.argv[2], int(sys.argv[3])))
