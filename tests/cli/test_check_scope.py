"""check-scope, and the replay of the transcripts that it saves."""

import json
from contextlib import closing
from pathlib import Path

import pytest

from subnyq.config.scope import ScopeSettings
from subnyq.drivers.scope.emulator import MODELS, Bench, Tone, probe_compensation, replay, serve
from subnyq.drivers.scope.instrument import Oscilloscope
from subnyq.drivers.scope.probe_check import check_probe_signal
from subnyq.drivers.scope.transcript import Transcript, load_transcript
from tests.drivers.scope.rigs import simulate_scope
from tests.support import run_cli

# Owners' transcripts go here too.
TRANSCRIPTS = sorted((Path(__file__).parent / "transcripts").glob("*.jsonl"))


def probed(model="rigol", signal=None, **bench):
    return serve(model, Bench(signal or probe_compensation(), seed=1, **bench), 200e3, 1200)


def failures(server, transcript=None, channel=(0,), dialect=None, frequency=1000, volts=3, **_):
    settings = ScopeSettings(unchecked=True, dialect=dialect)
    with closing(Oscilloscope(server.resource, settings, channel or (0,), transcript=transcript)) as scope:
        findings = list(check_probe_signal(scope, frequency, volts))
    return [finding.check for finding in findings if finding.passed is False]


@pytest.mark.parametrize("model", MODELS)
def test_every_model_passes_and_its_transcript_has_no_serial_number(model, unpaced, tmp_path):
    transcript = Transcript()
    with probed(model) as server:
        assert failures(server, transcript) == []
    transcript.save(tmp_path / "saved", {})
    serial = server.scope.identity.split(",")[2].rpartition("/")[2].encode()
    replies = [each.reply for each in load_transcript(tmp_path / "saved")[1]]
    assert server.scope.identity.split(",")[1].encode() in replies[0]
    assert serial not in replies[0].split(b",")[2]
    assert not any(b"EMULATED" in reply for reply in replies)
    with replay(tmp_path / "saved") as replayed:
        assert failures(replayed) == []


@pytest.mark.parametrize(
    ("bench", "failed"),
    [
        ({"gains": [0.5]}, ["level"]),
        ({"skews": [1e-4]}, ["time origin", "delayed origin"]),
        ({"signal": probe_compensation(1200)}, ["frequency"]),
        ({"signal": [Tone(1000)]}, ["signal"]),
    ],
)
def test_each_check_can_fail(bench, failed):
    with probed(**bench) as server:
        assert failures(server) == failed


@pytest.mark.parametrize("path", TRANSCRIPTS, ids=lambda path: path.stem)
def test_the_driver_passes_on_a_saved_transcript(path, unpaced):
    with replay(path) as server:
        assert failures(server, **load_transcript(path)[0]) == []


def test_the_command_saves_a_transcript_that_simulate_scope_replays(tmp_path):
    saved = tmp_path / "check.jsonl"
    with probed("lecroy") as server:
        done = run_cli("check-scope", server.resource, "--volts", 3, "--output", saved)
        again = run_cli("check-scope", server.resource, "--output", saved)
    assert (done.returncode, done.stdout.count(" ok ")) == (0, 9)
    assert (again.returncode, "--overwrite" in again.stderr) == (2, True)
    assert not any(secret in saved.read_text() + done.stdout for secret in ("EMULATED", "127.0.0.1"))
    assert json.loads(saved.read_text().partition("\n")[0])["version"] == 1
    with simulate_scope("--replay", saved) as resource:
        done = run_cli("check-scope", resource, "--volts", 5, "--output", tmp_path / "other.jsonl")
    assert (done.returncode, "failed: level;" in done.stderr) == (1, True)
