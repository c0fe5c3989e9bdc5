"""Constants that trade time for thoroughness. `benchmarks.field` and `benchmarks.recordings` set them."""

from typing import NamedTuple

TILE = 256
"""Columns handled at a time, so that a line's table and the samples stay in the first-level cache."""
MOST_DEGREE = 12
"""Of an envelope. It follows modulation up to about three bins from the carrier."""
MOST_SNAPSHOTS = 16
"""Of one line. A mode that is struck more often takes a second line."""
MOST_EVENTS = 64
"""The gates of other lines that a group may share."""
LOCAL_DEGREE = 18
"""The degrees up to this one show the noise that an envelope meets."""
MOST_CELLS = 1024
"""In one row of a group's baseband."""
MOST_STREAM_CELLS = 256
"""In a stream, a longer row is not cut into pieces, which takes the square of its length."""
MOST_GROUP_LINES, MOST_JOINT_LINES = 16, 128
MOST_PARAMETERS = 128
"""Real ones, in one group's fit."""
ROUGH_PARAMETERS = 32
"""Beyond this many, a group of a rough window takes in no further line."""
MOST_PEAKS = 96
"""Taken from one spectrum."""
MOST_BEAM_BINS = 128
"""Read for one noise level. A wider band is sampled."""
COUPLED = 0.25
"""Lines whose parameters correlate by more than this are fitted together. Others take turns."""
LOUD = 1e-3
"""Of the strongest line's energy. A line above this must not be missing from the list."""
PLAIN_SHARE = 0.25
"""Of the work allowed, for the attempt with plain lines alone."""
LONG = 2**14
"""In samples. In a longer window, plain lines are given up as soon as they make little progress."""
FIRST_WINDOW = 56
"""Times the usual work, for a stream's first window, which has nothing to start from."""
MOST_ROUNDS, MOST_ROUGH_ROUNDS, ROUGH_SWEEPS = 16, 8, 2
MEASURE_EVERY = 64
"""Windows for which a steady line's error bars are only scaled with its energy."""
SPLIT_EVERY = 4
"""Windows between attempts to split a shaped line of a stream into plain ones."""
SPLIT_ROWS, SPLIT_DIRECTIONS = 24, 10
"""The most in a group's Hankel matrix."""


class Effort(NamedTuple):
    rounds: int
    """Of looking for new lines."""
    sweeps: int
    """Over the groups, in each round."""
    group_parameters: int
    """Beyond this many, a group takes in no further line."""
    hankel_rows: int
    """Of the whole window's Hankel matrix. With 0, no Hankel matrix is used at all."""
    thorough: bool
    """Whether to search each group in depth, with snapshots, and to look at short spectra too."""
    work: float
    work_per_sample: float
    """The work allowed for one window is the greater. A unit is about a nanosecond of a desktop core."""
    tones: int
    """With a higher `max_tones` than this, the work allowed grows in proportion."""


TRACKING = Effort(
    rounds=4,
    sweeps=3,
    group_parameters=36,
    hankel_rows=32,
    thorough=False,
    work=2.3e5,
    work_per_sample=150,
    tones=32,
)
THOROUGH = Effort(
    rounds=MOST_ROUNDS,
    sweeps=6,
    group_parameters=96,
    hankel_rows=200,
    thorough=True,
    work=2e8,
    work_per_sample=300,
    tones=64,
)
