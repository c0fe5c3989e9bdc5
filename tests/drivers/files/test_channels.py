"""Choosing channels: all, ranges, awkward names, and the axis of time."""

from contextlib import closing

import numpy as np
import pytest
from scipy.io import savemat

import subnyq
from subnyq.config.errors import InputError
from subnyq.config.settings import load_settings
from subnyq.drivers.files import open_file
from subnyq.stream.branches import channels_wanted
from tests.drivers.files.exports import FIRST, SECOND, read, rows, save

MATRIX = np.random.default_rng(0).normal(size=(300, 40))
WRITERS = {
    "c.npy": np.save,
    "fortran.npy": lambda path, values: np.save(path, np.asfortranarray(values)),
    "a.npz": lambda path, values: np.savez(path, x=values),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("axis", [0, 1])
def test_either_axis_can_be_time(tmp_path, name, axis):
    WRITERS[name](tmp_path / name, MATRIX)
    expected = MATRIX if axis else MATRIX.T
    signal = subnyq.read_file(tmp_path / name, rate=1, channel="all", time_axis=axis)
    np.testing.assert_array_equal(signal.samples, expected)
    with closing(open_file(tmp_path / name, rate=1, channels=["30-33", 2], time_axis=axis)) as source:
        alone = [next(source.channel(row).chunks()).samples[0] for row in range(5)]
    np.testing.assert_array_equal(alone, expected[[30, 31, 32, 33, 2]])


def test_a_guess_at_the_axis_of_a_wide_matrix_is_told(tmp_path):
    savemat(tmp_path / "a.mat", {"x": MATRIX, "fs": 1})
    np.save(tmp_path / "a.npy", MATRIX)
    for name in ("a.mat", "a.npy"):
        assert "--time-axis 1 takes the other" in read(tmp_path / name, rate=1.0).warnings[0]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"channels": ["3-1"]}, "give 1-3"),
        ({"channels": ["0-2"]}, "no channel '2'"),
        ({"channels": ["0-999999999"]}, "limit of 4096"),
        ({"time_axis": 1}, "5000 channels, over the limit of 4096: change --time-axis"),
        ({"time_axis": 2}, "must be 0 or 1"),
    ],
)
def test_a_choice_that_cannot_be_met_is_named(tmp_path, options, cause):
    np.save(tmp_path / "a.npy", np.zeros((5000, 2)))
    with pytest.raises(InputError, match=cause):
        read(tmp_path / "a.npy", rate=1.0, **options)


@pytest.mark.parametrize("name", ["all", "0-1"])
def test_a_name_comes_before_a_word_for_many(tmp_path, name):
    path = save(tmp_path, [f"Time (s),U,{name}", *rows("{t:e},{a},{b}")])
    np.testing.assert_array_equal(subnyq.read_file(path, channel=name).samples, SECOND)


def test_columns_of_one_name_stay_apart(tmp_path):
    path = save(tmp_path, ["Time (s),U,U", *rows("{t:e},{a},{b}")])
    with closing(open_file(path, channels=["all"])) as source:
        assert source.info.channels == ("U#0", "U#1")
        np.testing.assert_array_equal(next(source.channel(1).chunks()).samples[0], SECOND)
    np.testing.assert_array_equal(read(path, channels=["U#0"]).samples[0], FIRST)


def test_a_live_source_gets_a_range_as_indices_that_shifts_tie_together():
    settings = load_settings(None, {"input": {"channel": ["1-3"]}, "scheme": {"shifts": [0.0, 1.0, 2.0]}})
    assert (channels_wanted(settings), settings.mode) == ([1, 2, 3], "channels")


def test_read_file_is_still_found_among_the_drivers():
    from subnyq.drivers.files import read_file

    assert read_file is subnyq.read_file
