import pytest

from tests.live import Running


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
