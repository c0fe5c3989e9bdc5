"""Standard streams that are full or closed give no traceback."""

import subprocess
from pathlib import Path

import pytest

from tests.support import SUBNYQ


def redirected(redirection, *arguments):
    command = ["sh", "-c", f'exec "$@" {redirection}', "sh", *SUBNYQ, *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, check=False)


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_full_disk_is_one_line_also_where_no_sink_prints():
    done = redirected(">/dev/full", "plan", "--rate", "48000")
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert "No space left" in done.stderr


def test_closed_streams_are_taken_as_empty():
    assert redirected("<&- >&- 2>&-", "run", "synthetic", "--duration", "0.2").returncode == 0
    done = redirected("<&-", "analyze", "-")
    assert (done.returncode, done.stderr) == (2, "subnyq: standard input: it is empty\n")
