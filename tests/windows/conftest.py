"""Python for Windows under Wine, as `.ci/wine-setup` installs it in the folder that SUBNYQ_WINE names."""

import contextlib
import os
import signal
import subprocess
from pathlib import Path

import psutil
import pytest

from tests.live import Running, is_gone, wait_until
from tests.support import run_cli


class Wine:
    def __init__(self, folder):
        self.folder, self.python = folder, str(folder / "python")
        self._subnyq, self.started = [self.python, "-m", "subnyq"], []

    def shell(self, command):
        script = f'. "$0"/environment; {command}'
        quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
        subprocess.run(["sh", "-c", script, self.folder], timeout=120, check=False, **quiet)

    def run(self, *arguments, status=0, **options):
        options.setdefault("stdin", subprocess.DEVNULL)
        done = run_cli(*arguments, program=self._subnyq, encoding="utf-8", **options)
        assert (done.returncode, "Traceback" in done.stderr) == (status, False), done.stderr
        return done

    def start(self, *arguments, **options):
        options.setdefault("stdin", subprocess.DEVNULL)
        self.started.append(Running(*arguments, program=self._subnyq, start_new_session=True, **options))
        return self.started[-1]

    def ctrl_c(self, running):
        """As a terminal does it: Wine makes a Ctrl-C of it in each process of the group. Gives the status."""
        os.killpg(running.process.pid, signal.SIGINT)
        return running.end()

    def pythons(self, word=""):
        """Those of this prefix with `word` in their arguments. Wine detaches them from their parents."""
        found = []
        for process in psutil.process_iter():
            with contextlib.suppress(psutil.Error):
                program, *arguments = process.cmdline() or [""]
                ours = program.replace("\\", "/").endswith(f"{self.folder}/base/python.exe")
                if ours and word in " ".join(arguments) and not is_gone(process):
                    found.append(process)
        return found

    def await_no_python(self):
        wait_until(lambda: not self.pythons(), lambda: [each.cmdline() for each in self.pythons()])


@pytest.fixture(scope="session")
def wine_server():
    if not (folder := os.environ.get("SUBNYQ_WINE")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs Wine: see .ci/wine-setup")
    wine = Wine(Path(folder).resolve())
    # Or the first command would start Wine's services, which would then hold its pipes open.
    wine.shell("wineserver --persistent; wine wineboot")
    yield wine
    wine.shell("wineserver --kill")


@pytest.fixture
def wine(wine_server):
    yield wine_server
    for process in wine_server.pythons():
        with contextlib.suppress(psutil.NoSuchProcess):
            process.kill()
    while wine_server.started:
        wine_server.started.pop().kill()
