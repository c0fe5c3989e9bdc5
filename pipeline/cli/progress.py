"""A progress bar on standard error, for work that turns out to take a while."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Self

from subnyq import system
from subnyq.outputs.text import printable

if TYPE_CHECKING:
    from rich.progress import Progress

_FIRST_SECONDS, _STEP_SECONDS = 1.0, 0.2


class ProgressBar:
    """It appears only on a terminal, and leaves no trace. Write to that terminal only inside `hidden`."""

    def __init__(self) -> None:
        self.name = ""
        self.done: Callable[[], float | None] = lambda: None
        """From 0 to 1, or None where that is not known."""
        self._lock = threading.Lock()
        self._finished = threading.Event()
        self._shown = False

    def __enter__(self) -> Self:
        if system.can_redraw(sys.stderr):
            threading.Thread(target=self._run, args=(_layout(),), daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        with self.hidden():
            self._finished.set()

    @contextmanager
    def hidden(self) -> Iterator[None]:
        with self._lock:
            if self._shown:
                self._write("")
            yield

    def _run(self, progress: "Progress") -> None:
        task = progress.add_task("", total=None)
        self._finished.wait(_FIRST_SECONDS)
        while not self._finished.wait(_STEP_SECONDS):
            done = self.done()
            progress.tasks[0].total = None if done is None else 1.0
            progress.update(task, description=printable(self.name)[-32:], completed=done or 0.0)
            with progress.console.capture() as line:
                progress.console.print(progress.get_renderable(), width=progress.console.width - 1)
            with self._lock:
                if not self._finished.is_set():
                    self._write(line.get().partition("\n")[0])

    def _write(self, line: str) -> None:
        # Back at the margin, so that a notice from elsewhere starts there.
        sys.stderr.write(f"\r{line}\x1b[K\r")
        sys.stderr.flush()
        self._shown = bool(line)


def _layout() -> "Progress":
    from rich import progress
    from rich.console import Console

    return progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
        console=Console(stderr=True),
    )
