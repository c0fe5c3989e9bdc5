"""A recording is valid SigMF, replays as the same blocks, and opens however its writer ended."""

import subprocess
import sys
from contextlib import closing
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
import sigmf

from subnyq.config.errors import InputError, RunError
from subnyq.config.scheme import Scheme
from subnyq.drivers.base import Block, Gap, SignalInfo
from subnyq.drivers.files import open_file
from subnyq.drivers.files.recorder import Recorder

SCHEME = Scheme(8000, 8, 3, 2)
INFO = SignalInfo("bench", 8000.0, ("CH1",), "V")
VALUES = np.arange(2000, dtype=np.float32).reshape(2, 1000) / 4
ITEMS = [
    Block(VALUES[:, :10], SCHEME, 0, 0.0),
    Block(VALUES[:, 10:25], SCHEME, 10, 0.01),
    Gap(0.025, 40, "overflow"),
    Block(VALUES[:, 25:40], SCHEME, 30, 0.03, clipped=((2, 4),)),
    Gap(0.045, None, "disconnected"),
    Block(VALUES[:, 40:60], Scheme(8000, 8, shifts=[0, -2.5]), 0, 1.5, capture=True, covers=170),
    Gap(1.52, 7, "overload"),
]

# Writes numbered columns with frequent gaps, until it is killed or its disk is full.
WRITER = """
import resource, signal, sys
import numpy as np
from subnyq.config.errors import RunError
from subnyq.config.scheme import Scheme
from subnyq.drivers.base import Block, Gap, SignalInfo
from subnyq.drivers.files.recorder import Recorder

path, limit, size = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
recorder = Recorder(path, SignalInfo("counter", 8.0, ("0",)))
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))
try:
    for index in range(0, 10**8, size + 1):
        columns = np.arange(index, index + size, dtype=float)
        recorder.write(Block(np.stack([columns] * 3), Scheme(8, 8, 1, 3), index, index))
        recorder.write(Gap(index + size, 8, "overflow"))
        if index == 50 * (size + 1):
            print(flush=True)
except RunError as error:
    recorder.close()
    sys.exit(str(error))
"""


def record(path, items=ITEMS, info=INFO, **options):
    with closing(Recorder(path, info, **options)) as recorder:
        for item in items:
            recorder.write(item)
    return recorder.path


def replay(path, **options):
    with closing(open_file(path, warn=lambda _: None, **options)) as source:
        return source.info, list(source.blocks())


def column_by_column(items):
    """What a stream says, however it is cut into blocks."""
    facts = []
    for item in items:
        if isinstance(item, Gap):
            facts.append(item)
            continue
        for k, column in enumerate(item.samples.T.tolist()):
            time = round(item.time + k / item.scheme.branch_rate, 12)
            clipped = any(low <= k < high for low, high in item.clipped)
            facts.append((column, item.index + k, time, item.scheme, clipped, item.capture and item.covers))
    return facts


def check_counter(path):
    blocks = [item for item in replay(path)[1] if isinstance(item, Block)]
    for block in blocks:
        np.testing.assert_array_equal(block.samples[2], block.index + np.arange(block.samples.shape[1]))
    return blocks


def test_replay_gives_the_same_columns_schemes_times_and_gaps(tmp_path):
    info, items = replay(record(tmp_path / "a"))
    assert (info.rate, info.channels, info.unit) == (8000, ("CH1",), "V")
    assert column_by_column(items) == column_by_column(ITEMS)


def test_a_recording_of_version_1_still_opens():
    items = replay(Path(__file__).with_name("data") / "version-1.sigmf-meta")[1]
    assert column_by_column(items) == column_by_column(ITEMS)


def test_a_later_version_is_refused(tmp_path):
    path = record(tmp_path / "a")
    path.write_text(path.read_text().replace('"subnyq:version": 1', '"subnyq:version": 2'))
    with pytest.raises(InputError, match=r"version 2.*upgrade"):
        replay(path)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype", ["f4", "f8", "c8", "c16"])
def test_the_reference_library_validates_and_reads_it(tmp_path, dtype):
    info = SignalInfo("radio", 8000.0, ("0",), centre_frequency=1e8)
    items = [
        item if isinstance(item, Gap) else Block(item.samples.astype(dtype), SCHEME, item.index, item.time)
        for item in ITEMS
    ]
    recording = sigmf.sigmffile.fromfile(record(tmp_path / "a.sigmf-meta", items, info))
    recording.validate()
    assert recording.get_global_field("core:sample_rate") == 1000
    np.testing.assert_array_equal(recording[:].T, VALUES[:, :60])
    assert replay(tmp_path / "a")[0].centre_frequency == 1e8


def test_a_span_keeps_the_live_runs_times(tmp_path):
    items = replay(record(tmp_path / "a"), start=0.02, duration=0.013)[1]
    assert column_by_column(items) == column_by_column(ITEMS)[20:29]


@pytest.mark.parametrize("existing", ["a.sigmf-meta", "a.sigmf-data"])
def test_an_existing_file_is_overwritten_only_when_asked(tmp_path, existing):
    (tmp_path / existing).write_text("precious")
    with pytest.raises(InputError, match=r"exists.*--overwrite"):
        record(tmp_path / "a")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["precious"]
    assert replay(record(tmp_path / "a", overwrite=True))[1]


def test_a_change_that_sigmf_cannot_hold_stops_the_recording_and_keeps_it(tmp_path):
    with pytest.raises(RunError, match="number of branches"):
        record(tmp_path / "a", [ITEMS[0], Block(VALUES[:1], Scheme(8000), 0, 1.0)])
    assert column_by_column(replay(tmp_path / "a")[1]) == column_by_column(ITEMS[:1])


def test_it_opens_after_kill_9(tmp_path):
    command = [sys.executable, "-c", WRITER, tmp_path / "a", "100000000", "37"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        writer.kill()
    assert len(check_counter(tmp_path / "a")) > 50


@pytest.mark.parametrize("size", [1, 100], ids=["the metadata fills it", "the samples fill it"])
def test_it_opens_after_a_full_disk(tmp_path, size):
    command = [sys.executable, "-c", WRITER, tmp_path / "a", "20001", str(size)]
    ended = subprocess.run(command, capture_output=True, text=True, check=False)
    assert ended.stderr.endswith("what was written until then is kept\n")
    assert len(check_counter(tmp_path / "a")) > 5
    sigmf.sigmffile.fromfile(tmp_path / "a.sigmf-meta").validate()


def test_it_opens_wherever_a_power_cut_tore_the_files(tmp_path):
    path = record(tmp_path / "a", ITEMS[:4])
    text, data = path.read_bytes(), path.with_suffix(".sigmf-data").read_bytes()
    path.with_suffix(".sigmf-data").write_bytes(data[:-5])
    assert column_by_column(replay(path)[1]) == column_by_column(ITEMS[:4])[:-1]
    for cut in range(text.index(b', "core:global_index": 30') + 1, len(text)):
        path.write_bytes(text[:cut])
        found = column_by_column(replay(path)[1])
        assert found == column_by_column(ITEMS[:4])[: max(25, len(found))], cut


def test_other_programs_see_the_dead_time_between_a_scopes_captures(tmp_path):
    blocks = [Block(VALUES[:, :20], SCHEME, 20 * k, time, capture=True) for k, time in enumerate([0, 0.5, 2])]
    before = datetime.now(UTC)
    path = record(tmp_path / "a", blocks)
    recording = sigmf.sigmffile.fromfile(path)
    recording.validate()
    captures = recording.get_captures()
    assert [each["core:global_index"] for each in captures] == [0, 500, 2000]
    dates = [datetime.fromisoformat(each["core:datetime"]) for each in captures]
    assert [(each - dates[0]).total_seconds() for each in dates] == pytest.approx([0, 0.5, 2], abs=1e-5)
    assert before - timedelta(seconds=0.021) < dates[0] < datetime.now(UTC)
    assert column_by_column(replay(path)[1]) == column_by_column(blocks)
