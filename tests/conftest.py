import sys

import pytest

from subnyq.drivers.scope.dialects import known_dialects
from tests.live import Running

# These send POSIX signals, or start Unix programs.
collect_ignore = (
    ["cli", "drivers", "outputs", "stream", "windows", "test_benchmarks.py", "test_docs.py", "test_tasks.py"]
    if sys.platform == "win32"
    else []
)


@pytest.fixture
def unpaced(monkeypatch):
    """Spares a test the pauses between commands that some scopes need."""
    for dialect in known_dialects().values():
        monkeypatch.setattr(dialect, "pace", lambda _: 0.0)


@pytest.fixture
def start():
    """Starts a command in the background. Whatever still runs at the test's end is killed."""
    started = []

    def start(*arguments, **options):
        started.append(Running(*arguments, **options))
        return started[-1]

    yield start
    for running in started:
        running.kill()
