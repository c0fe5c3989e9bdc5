"""Compiling ahead, in a copy of the package that is then made read-only."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.support import ROOT, SUBNYQ, need_program


def install(folder):
    skip = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "pipeline", folder / "subnyq", ignore=skip)
    for name in ("drivers", "config"):
        shutil.copytree(ROOT / name, folder / "subnyq" / name, ignore=skip)
    return folder


def make_read_only(folder):
    for path in (folder, *folder.rglob("*")):
        path.chmod(0o555 if path.is_dir() else 0o444)


def unprivileged(site, *arguments, **environment):
    """Run the copy in `site`, which is also the home."""
    # Root ignores permissions until it gives up that capability.
    drop = (
        [need_program("setpriv", "util-linux"), "--bounding-set=-dac_override", "--inh-caps=-dac_override"]
        if os.geteuid() == 0
        else []
    )
    kept = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    env = kept | {"PYTHONPATH": site, "HOME": site} | environment
    command = [*drop, *SUBNYQ, *arguments]
    return subprocess.run(
        command, env=env, cwd=site, capture_output=True, text=True, timeout=200, check=False
    )


def folder_in(done):
    assert done.returncode == 0, done.stderr
    return Path(done.stdout.splitlines()[-1])


@pytest.fixture(scope="module")
def deployed(tmp_path_factory):
    """An install folder that its owner compiled into, and nobody can write to any more."""
    site = install(tmp_path_factory.mktemp("site"))
    done = unprivileged(site, "compile")
    assert "compiling" in done.stderr
    assert folder_in(done).is_relative_to(site / "subnyq")
    make_read_only(site)
    return site


@pytest.mark.parametrize("has_home", [False, True])
def test_a_service_user_runs_on_the_kernels_in_a_read_only_install_folder(deployed, tmp_path, has_home):
    home = {"HOME": tmp_path} if has_home else {}
    done = unprivileged(deployed, "run", "synthetic", "--duration", "1", "--speed", "inf", **home)
    assert done.returncode == 0, done.stderr
    assert "440.0" in done.stdout
    assert "compiling" not in done.stderr
    assert not any(tmp_path.rglob("*.zip"))


def test_compiling_again_does_nothing_and_names_the_same_folder(deployed):
    done = unprivileged(deployed, "compile", SUBNYQ_CACHE_DIR=deployed / "locked")
    assert folder_in(done).is_relative_to(deployed / "subnyq")
    assert "compiling" not in done.stderr
    assert f"cannot write to {deployed / 'locked'}" in done.stderr


def test_with_no_writable_folder_compile_says_so_at_once(tmp_path):
    make_read_only(install(tmp_path))
    done = unprivileged(tmp_path, "compile")
    assert done.returncode == 1
    assert done.stderr.count("\n") == 1
    assert "SUBNYQ_CACHE_DIR" in done.stderr
