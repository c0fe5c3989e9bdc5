"""Many files and long files across cores and a real Dask cluster, against a serial run."""

import signal
import subprocess
import sys

import numpy as np
import psutil
import pytest
import soundfile
from distributed import Client, LocalCluster

from tests.cli.analyzing import RATE, SCHEME, analyze, save_wav, tones, valid
from tests.live import is_gone, wait_until

WINDOWS = (*SCHEME, "--window", 256, "--hop", 16)


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    """A file of several pieces, in which a third tone starts late, amid short files and bad ones."""
    folder = tmp_path_factory.mktemp("archive")
    times = np.arange(70 * RATE) / RATE
    soundfile.write(folder / "long.wav", tones(times) + (times > 50) * tones(times, {5432.1: 0.2}, 0), RATE)
    (folder / "bad.wav").write_bytes(b"RIFF\0\0\0\0WAVEjunk")
    short = [save_wav(folder / f"{k}.wav", 0.2, which={1000.0 + 100 * k: 0.5}, seed=k) for k in range(3)]
    return [short[0], folder / "bad.wav", folder / "long.wav", short[1], folder / "absent.wav", short[2]]


@pytest.fixture(scope="module")
def serial(archive):
    return analyze(*archive, *WINDOWS, "--jobs", 1, status=2)


def check_same(events, serial):
    assert [event["stream"] for event in events] == [event["stream"] for event in serial]
    np.testing.assert_allclose(
        [event["time"] for event in events], [event["time"] for event in serial], atol=1e-9
    )
    for ours, theirs in zip(events, serial, strict=True):
        assert valid(ours, "track") == valid(theirs, "track"), ours["time"]
        for key in ("frequency", "decay", "amplitude"):
            pairs = zip(valid(ours, key), valid(theirs, key), valid(theirs, f"{key}_std"), strict=True)
            assert all(abs(a - b) <= 0.1 * error for a, b, error in pairs), (ours["time"], key)


def check_faults(said):
    assert "bad.wav: this WAV file ends" in said
    assert "absent.wav: No such file" in said
    assert "2 of 6 files could not be analysed" in said


def workers_of(running):
    return [child for child in running.process.children() if "spawn_main" in " ".join(child.cmdline())]


def test_a_bad_file_is_reported_and_loses_no_other(archive, serial):
    events, said = serial
    assert [*dict.fromkeys(event["stream"] for event in events)] == [str(archive[k]) for k in (0, 2, 3, 5)]
    check_faults(said)


def test_cores_match_a_serial_run_though_a_worker_is_killed(archive, serial, start):
    running = start("analyze", *archive, *WINDOWS, "--jobs", 2, "--format", "jsonl")
    wait_until(lambda: workers_of(running))[0].kill()
    assert running.end() == 2
    assert "a worker died" in running.stderr
    check_same(running.events, serial[0])
    check_faults(running.stderr)


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGKILL, -9)])
def test_no_worker_outlives_the_command(archive, start, number, status):
    running = start("analyze", archive[2], *SCHEME, "--window", 256, "--hop", 1, "--jobs", 2, "--quiet")
    workers = wait_until(lambda: workers_of(running))
    running.process.send_signal(number)
    assert running.process.wait(60) == status
    wait_until(lambda: all(map(is_gone, workers)))
    assert number == signal.SIGKILL or running.end() == status


def test_a_cluster_matches_a_serial_run_though_a_worker_is_killed_midway(archive, serial, start, tmp_path):
    with (
        LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        address = cluster.scheduler_address
        command = [sys.executable, "-m", "distributed.cli.dask_worker", address, "--host", "127.0.0.1"]
        command += ["--nthreads", "1", "--no-nanny", "--no-dashboard", "--local-directory", tmp_path]
        # In a folder of their own, where the files' relative paths would mean nothing.
        workers = {
            name: psutil.Popen([*command, "--name", name], cwd=tmp_path, stderr=subprocess.DEVNULL)
            for name in "ab"
        }
        try:
            client.wait_for_workers(2, timeout=120)
            names = [path.name for path in archive]
            running = start(
                "analyze",
                *names,
                *WINDOWS,
                "--scheduler",
                address,
                "--format",
                "jsonl",
                cwd=archive[0].parent,
            )
            busy = wait_until(
                lambda: [each.name for each in [*cluster.scheduler.workers.values()] if each.processing]
            )
            workers[busy[0]].kill()
            assert running.end() == 2
        finally:
            for worker in workers.values():
                worker.kill()
                worker.wait()
    check_same(
        [{**event, "stream": str(archive[0].with_name(event["stream"]))} for event in running.events],
        serial[0],
    )
    check_faults(running.stderr)


def test_a_scheduler_that_goes_away_is_named(archive, start):
    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None) as cluster:
        running = start("analyze", archive[0], "--scheduler", cluster.scheduler_address, "--format", "jsonl")
        running.says("waiting for a worker")
    assert running.end() == 1
    assert "lost the Dask scheduler" in running.stderr
