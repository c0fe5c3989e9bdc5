import csv
import json
import resource
import signal
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime

import pytest

from subnyq.config.errors import InputError, RunError
from subnyq.config.settings import OutputSettings
from subnyq.outputs.sinks import sinks_for
from tests.outputs.scenes import window

MIDNIGHT = datetime.fromisoformat("2031-03-02T00:00Z").timestamp()
both_formats = pytest.mark.parametrize("name", ["log.csv", "log.jsonl"])


def at(time):
    return replace(window(time, 50.0), utc=MIDNIGHT + time)


def opened(path, live=True, **options):
    return sinks_for(OutputSettings(output=str(path), **options), live=live)


def log(path, *times, **options):
    with opened(path, **options) as sinks:
        sinks.write(list(map(at, times)))


def times_in(path):
    lines = path.read_text().splitlines()
    assert path.read_bytes().endswith(b"\n")
    rows = list(csv.DictReader(lines) if path.suffix == ".csv" else map(json.loads, lines))
    assert all(None not in row and None not in row.values() for row in rows)
    return [float(row["time"]) for row in rows]


@contextmanager
def room_for(size):
    """The kernel then cuts a write short and refuses the next, as on a full disk."""
    before, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
        signal.signal(signal.SIGXFSZ, handler)


@both_formats
def test_a_file_cut_anywhere_is_carried_on_with_whole_lines(tmp_path, name):
    log(path := tmp_path / name, 1, 2)
    whole = path.read_bytes()
    ends = [at + k for at, byte in enumerate(whole) if byte == ord("\n") for k in (-1, 0, 1)]
    for size in [*range(0, len(whole), 23), *ends]:
        path.write_bytes(whole[:size])
        log(path, 3)
        lines = (whole[: size + 1]).count(b"\n") - (name == "log.csv")
        assert times_in(path) == [*[1, 2][: max(lines, 0)], 3]


@both_formats
def test_a_full_disk_tears_and_loses_nothing(tmp_path, name):
    with opened(path := tmp_path / name) as sinks:
        sinks.write([at(1)])
        with room_for(path.stat().st_size + 40):
            sinks.write([at(2)])
            sinks.write([at(3)])
        assert times_in(path) == [1]
        sinks.write([at(4)])
    assert times_in(path) == [1, 2, 3, 4]


@pytest.mark.parametrize("live", [True, False])
def test_a_disk_that_stays_full_fails_the_run(tmp_path, live):
    log(path := tmp_path / "log.csv", 1)
    with pytest.raises(RunError, match="2 lines lost"), room_for(path.stat().st_size + 40):
        log(path, 2, 3, live=live)
    assert times_in(path) == [1]


def test_each_record_goes_to_the_file_of_its_day(tmp_path):
    log(tmp_path / "mains.csv", -2, -0.001, 0, daily=True)
    log(tmp_path / "mains.csv", 5, daily=True)
    days = {path.name: times_in(path) for path in tmp_path.iterdir()}
    assert days == {"mains-2031-03-01.csv": [-2, -0.001], "mains-2031-03-02.csv": [0, 5]}


def test_a_file_that_is_moved_away_is_begun_again(tmp_path):
    with opened(path := tmp_path / "log.csv") as sinks:
        sinks.write([at(1)])
        moved = path.rename(tmp_path / "old.csv")
        sinks.write([at(2)])
    assert (times_in(moved), times_in(path)) == ([1], [2])


def test_a_file_of_an_earlier_release_keeps_its_columns(tmp_path, caplog):
    (path := tmp_path / "log.csv").write_text("type,stream,time,frequency\ntone,adc,0.5,49.0\n")
    log(path, 1.0)
    assert path.read_text().splitlines()[1:] == ["tone,adc,0.5,49.0", "tone,adc,1.0,50.0"]
    assert "utc" in caplog.text


@both_formats
def test_another_file_is_left_alone(tmp_path, name):
    (path := tmp_path / name).write_text("t,volts\n0,1")
    with pytest.raises(InputError, match="something other"):
        log(path, 1)
    assert path.read_text() == "t,volts\n0,1"


def test_two_runs_cannot_share_a_file(tmp_path):
    with opened(path := tmp_path / "log.csv"), pytest.raises(InputError, match="another run"):
        log(path, 1)
