"""Helpers for tests that need things outside the package."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
SUBNYQ = [sys.executable, "-m", "subnyq"]


def shared(relative):
    """A path in the third-party data beside the checkout. The test skips where that is absent."""
    path = ROOT.parent / "shared" / relative
    if not path.exists():
        pytest.skip(f"{relative} is third-party data, expected in a folder 'shared' beside the checkout")
    return path


def need_program(name, package):
    """The path of a system program. Its absence skips the test, but fails it in CI."""
    path = shutil.which(name)
    if path is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs the system package {package}")
    return path


def run_cli(*arguments, timeout=120, program=SUBNYQ, **options):
    """Run the command to its end, as a user would."""
    command = [*program, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=timeout, check=False, **options)
