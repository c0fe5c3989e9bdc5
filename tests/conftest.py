import pytest

from subnyq.drivers.scope.dialects import known_dialects
from tests.live import Running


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
