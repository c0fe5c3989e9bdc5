"""The acquiring process that `run` and `demo` start. It never outlives them."""

import json
import shutil
import sys
from contextlib import closing
from pathlib import Path

from subnyq import system
from subnyq.cli import exits, interrupts
from subnyq.config.errors import InputError, RunError
from subnyq.system.children import follow_parent


def serve(path: Path, endpoint: str) -> None:
    follow_parent(lambda: _end(path.parent))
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
    except Exception as error:
        print(json.dumps(f"the acquiring process failed with {error!r:.300}: please report this"), flush=True)
        raise


def _end(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)  # a parent that was killed cannot
    system.interrupt_self()


if __name__ == "__main__":
    exits.run(lambda: serve(Path(sys.argv[1]), sys.argv[2]))
