"""The commands in Python for Windows. They are in one file because they share one Wine prefix."""

import gzip
import json
import os
import subprocess
from urllib.request import urlopen

import numpy as np
import pytest
import scipy.io
import soundfile
import zmq
from zmq.utils.monitor import recv_monitor_message

from tests.drivers.scope.rigs import TONE, emulator
from tests.live import JSON, PATIENCE, SCHEME, SIZES, check_books, valid_frequencies, wait_until
from tests.support import run_cli

TONES = [440.0, 17_250.0]
# Wine on a busy machine may pause for longer than blocks may usually wait.
LIVE = (*SIZES, *JSON, "--max-delay", 100)


def records(done, kind="estimate"):
    return [each for each in map(json.loads, done.stdout.splitlines()) if each["type"] == kind]


def is_right(estimate, tones=TONES):
    return valid_frequencies(estimate) == pytest.approx(tones, abs=0.05)


def wave(samples=48_000):
    times = np.arange(samples) / 48_000
    noise = np.random.default_rng(0).normal(0, 1e-3, samples)
    return sum(0.3 * np.cos(2 * np.pi * tone * times) for tone in TONES) + noise


def test_the_demo_finds_the_same_tones_as_on_linux(wine, tmp_path):
    demo = ("demo", "--speed", "inf", "--format", "jsonl")
    there = records(wine.run(*demo, "--plot", "demo.png", cwd=tmp_path))
    assert there[-1]["time"] > 9.5
    # The two C libraries round differently, which may tip a close decision.
    alike = [
        is_right(*pair) for pair in zip(there, map(valid_frequencies, records(run_cli(*demo))), strict=True)
    ]
    assert np.mean(alike) > 0.9
    assert np.median([len(valid_frequencies(each)) for each in there]) == 6
    assert (tmp_path / "demo.png").stat().st_size > 10_000
    wine.await_no_python()


def test_analyze_reads_what_needs_a_temporary_file_or_a_converter_and_agrees_with_linux(wine, tmp_path):
    soundfile.write(tmp_path / "tone 音.wav", wave(), 48_000)
    soundfile.write(tmp_path / "tone.unnamed", wave(), 48_000, format="IRCAM")
    soundfile.write(tmp_path / "flac", wave(), 48_000, format="FLAC")
    (tmp_path / "tone.flac.gz").write_bytes(gzip.compress((tmp_path / "flac").read_bytes()))
    scipy.io.savemat(tmp_path / "tone.mat", {"x": wave(), "fs": 48_000.0})
    there = records(wine.run("analyze", "tone*", "--format", "jsonl", "--jobs", 2, cwd=tmp_path))
    names = [each["stream"] for each in there]
    assert sorted(names) == sorted(path.name for path in tmp_path.glob("tone*"))
    here = records(run_cli("analyze", *names, "--format", "jsonl", "--jobs", 1, cwd=tmp_path))
    for ours, theirs in zip(here, there, strict=True):
        assert is_right(theirs)
        assert valid_frequencies(theirs) == pytest.approx(valid_frequencies(ours), abs=1e-6)
    wine.await_no_python()


def test_redirected_output_is_utf8_with_bare_line_feeds(wine, tmp_path):
    (tmp_path / "run.bat").write_text(
        f"Z:{wine.folder}/venv/Scripts/python -m subnyq %* >out".replace("/", "\\")
    )
    wine.shell(f"cd '{tmp_path}' && wine cmd /c run.bat keys ключи a")
    assert (tmp_path / "out").read_bytes() == "ключи\\a\n".encode()
    assert "音.wav: No such file" in wine.run("analyze", "音.wav", status=2).stderr


def test_a_closed_pipe_ends_a_run_quietly(wine):
    script = (
        "import subprocess, sys\n"
        "command = [sys.executable, '-m', 'subnyq', 'run', 'synthetic', '--format', 'jsonl']\n"
        "run = subprocess.Popen(command, stdout=subprocess.PIPE)\n"
        "assert run.stdout.readline()\n"
        "run.stdout.close()\n"
        "sys.exit(run.wait())"
    )
    done = run_cli("-c", script, program=[wine.python], stdin=subprocess.DEVNULL)
    assert done.returncode == 0
    assert all(line.startswith("subnyq: synthetic: ") for line in done.stderr.splitlines())
    wine.await_no_python()


@pytest.mark.parametrize("ending", ["Ctrl-C", "killed"])
def test_a_scope_is_left_as_it_was_and_no_process_stays(wine, ending):
    with emulator("tektronix") as server:
        server.scope.execute("ACQ:MODE HIRES")
        before = dict(server.scope.values)
        run = wine.start("run", server.resource, "--format", "jsonl", "--fix-modes")
        assert valid_frequencies(run.first("estimate")) == pytest.approx([TONE], abs=5)
        assert server.scope.values != before
        if ending == "Ctrl-C":
            assert wine.ctrl_c(run) == 130
        else:
            wine.pythons("subnyq run")[0].kill()
        wine.await_no_python()
        assert (server.scope.values, server.scope.state) == (before, "running")


@pytest.mark.parametrize("event", [1, 2], ids=["Ctrl-Break", "window closed"])
def test_the_consoles_other_events_leave_time_to_clean_up(wine, event):
    # Wine's console sends neither. Windows runs CtrlRoutine in a thread, and after a close ends the process.
    script = f"""if True:
        import ctypes, os, threading, time
        from subnyq.cli import exits
        def send():
            ctypes.WinDLL("kernelbase").CtrlRoutine(ctypes.c_void_p({event}))
            if {event} == 2:
                os._exit(1)
        def job():
            try:
                threading.Thread(target=send, daemon=True).start()
                time.sleep(100)
            finally:
                time.sleep(0.2)
                print("cleaned up")
        exits.run(job)"""
    done = run_cli("-c", script, program=[wine.python], stdin=subprocess.DEVNULL)
    assert (done.returncode, done.stdout) == (130, "cleaned up\n")


def test_check_scope_passes_against_the_emulator_on_windows(wine, tmp_path):
    probed = ("--probe-signal", "--sample-rate", 200e3, "--points", 1200)
    scope = wine.start("simulate-scope", "--port", 0, *probed, stdout=subprocess.PIPE)
    resource = scope.process.stdout.readline().decode().strip()
    assert "failed" not in wine.run("check-scope", resource, cwd=tmp_path).stdout.lower()
    taken = wine.run("simulate-scope", "--port", resource.split("::")[2], "--duration", 0, status=2)
    assert "port" in taken.stderr
    assert wine.ctrl_c(scope) == 130


def test_acquire_process_and_watch_with_keys(wine, tmp_path):
    wine.run("keys", "keys", cwd=tmp_path)
    ours, theirs = ({"cwd": tmp_path / "keys" / host} for host in ("source", "processor"))
    acquire = wine.start(
        "acquire", "synthetic", *SCHEME, "--bind", "tcp://127.0.0.1:*", "--keys", ".", **ours
    )
    publish = ("--publish", "tcp://127.0.0.1:*", "--keys", ".")
    process = wine.start("process", acquire.endpoint(), *LIVE, *publish, **theirs)
    watch = wine.start("watch", process.endpoint(), *JSON, "--keys", ".", **ours)
    assert is_right(watch.first("estimate"))
    assert [wine.ctrl_c(each) for each in (watch, acquire, process)] == [130] * 3
    assert check_books(process)["lost"] == 0


def test_a_local_endpoint_admits_nobody_without_the_key_in_the_users_profile(wine, tmp_path):
    publish = ("acquire", "synthetic", *SCHEME, "--duration", 1, "--bind", "ipc://blocks")
    acquire = wine.start(*publish, cwd=tmp_path)
    assert acquire.endpoint() == "ipc://blocks"
    assert "another process publishes there" in wine.run(*publish, status=2, cwd=tmp_path).stderr
    (listing,) = wine.folder.glob("prefix/drive_c/users/*/AppData/Local/subnyq/endpoints/*")
    address, public, _ = listing.read_bytes().split()
    assert address.startswith(b"tcp://127.0.0.1:")
    for has_own_key in (False, True):
        with zmq.Context() as context, context.socket(zmq.SUB) as stranger:
            stranger.linger = 0
            if has_own_key:
                stranger.curve_publickey, stranger.curve_secretkey = zmq.curve_keypair()
                stranger.curve_serverkey = public
            with stranger.get_monitor_socket(zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED) as news:
                stranger.connect(address.decode())
                assert news.poll(1000 * PATIENCE)
                assert recv_monitor_message(news)["event"] == zmq.EVENT_DISCONNECTED
                stranger.disable_monitor()
    process = wine.start("process", "ipc://blocks", *LIVE, cwd=tmp_path)
    assert (process.end(), acquire.end()) == (0, 0)
    assert is_right(process.first("estimate"))
    assert check_books(process, 48_000)["lost"] == 0
    assert not listing.exists()


def test_a_publisher_that_takes_over_a_dead_ones_port_is_not_heard(wine, start, tmp_path):
    acquire = wine.start("acquire", "synthetic", "--bind", "ipc://blocks", cwd=tmp_path)
    acquire.endpoint()
    wine.pythons("acquire")[0].kill()
    acquire.end()
    (listing,) = wine.folder.glob("prefix/drive_c/users/*/AppData/Local/subnyq/endpoints/*")
    start("acquire", "synthetic", "--bind", listing.read_text().split()[0]).endpoint()
    process = wine.start("process", "ipc://blocks", *LIVE, cwd=tmp_path)
    process.says("refuses us")
    assert (wine.ctrl_c(process), process.events) == (130, [])


def test_a_frozen_child_is_replaced_and_the_recording_replays(wine, tmp_path):
    run = wine.start("run", "synthetic", *SCHEME, *LIVE, "--record", "take", cwd=tmp_path)
    run.first("estimate")
    wine.pythons("subnyq.cli.child")[0].suspend()
    assert is_right(run.next("estimate", since=run.first("gap", cause="restart")))
    assert wine.ctrl_c(run) == 130
    wine.await_no_python()
    replay = wine.run("analyze", "take.sigmf-meta", *SIZES, "--format", "jsonl", cwd=tmp_path)
    assert len(records(replay)) == len(run.of_type("estimate"))


def test_a_log_has_one_writer_and_a_page_one_server(wine, tmp_path):
    log = ("run", "synthetic", *SCHEME, *LIVE, "--output", "log.jsonl", "--daily")
    run = wine.start(*log, "--view-port", 0, cwd=tmp_path)
    url, port = run.says(r"live view at (\S+:(\d+)/)").groups()
    wait_until(lambda: any(b'"estimate"' in path.read_bytes() for path in tmp_path.glob("log-*")))
    with urlopen(f"{url}state", timeout=PATIENCE) as reply:
        assert b"synthetic" in reply.read()
    assert "another run is writing" in wine.run(*log, status=2, cwd=tmp_path).stderr
    assert "cannot listen" in wine.run("run", "synthetic", "--view-port", port, status=2).stderr
    assert wine.ctrl_c(run) == 130
    lines = b"".join(path.read_bytes() for path in tmp_path.glob("log-*"))
    assert b"\r" not in lines
    assert any(is_right(each) for each in map(json.loads, lines.splitlines()) if each["type"] == "estimate")


def test_ctrl_c_ends_the_compilers(wine, tmp_path):
    compiling = wine.start(
        "compile", env=os.environ | {"SUBNYQ_CACHE_DIR": str(tmp_path), "NUMBA_BOUNDSCHECK": "1"}
    )
    wait_until(lambda: any(tmp_path.glob("parts/*")))
    assert wine.pythons("compiler.worker")
    assert wine.ctrl_c(compiling) == 130
    wine.await_no_python()


def test_ctrl_c_ends_the_workers_as_they_start(wine, tmp_path):
    soundfile.write(tmp_path / "long.wav", wave(4_800_000), 48_000)
    analyze = wine.start("analyze", "long.wav", "--window", 256, "--jobs", 2, "--quiet", cwd=tmp_path)
    wait_until(lambda: len(wine.pythons("multiprocessing")) == 2)
    assert wine.ctrl_c(analyze) == 130
    wine.await_no_python()


def test_bench_plan_and_devices(wine):
    (bench,) = records(wine.run("bench", "--seconds", 0.2, "--format", "jsonl"), "bench")
    assert 30e6 < bench["memory"] < 2e9
    assert wine.run("plan", "--rate", 48_000).stdout == run_cli("plan", "--rate", 48_000).stdout
    devices = wine.run("devices")
    assert "synthetic" in devices.stdout
    assert "PortAudio" not in devices.stderr
