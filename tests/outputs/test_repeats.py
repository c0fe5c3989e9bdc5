"""A tone that sounds several times has a row for each time, all of one track."""

import numpy as np
import pytest

from subnyq import Scheme, Tracker
from subnyq.config.alarms import AlarmSettings
from subnyq.outputs.plain_table import PlainTable
from subnyq.outputs.truth import pair_with_truth
from subnyq.reports.alarms import Alarms
from subnyq.reports.json_lines import encode
from subnyq.reports.types import AlarmReport, TrueTone
from subnyq.stream.offline.pieces import TrackJoiner
from tests.outputs.scenes import tone, window
from tests.outputs.test_live_table import Screen
from tests.reports.test_intervals import summed


def struck(time=0, *others, track=7):
    """Peaks of 0.5, 0.8 and a weak 1e-4, a second apart."""
    strikes = [
        tone(52, decay=6, amplitude=peak * np.exp(6 * at), starts_late=at, ends_early=2 - at, track=track)
        for at, peak in enumerate((0.5, 0.8, 1e-4))
    ]
    return window(time, *strikes, *others, span=3.0)


def plain(*reports, **options):
    return PlainTable(**options).render(list(reports)).decode()


def live(*reports, **options):
    return Screen(**options).show(*reports)


@pytest.mark.parametrize("table", [plain, live])
def test_a_table_lists_the_strongest_time_and_counts_the_rest(table):
    text = table(struck(0, 90))
    (row,) = [line for line in text.splitlines() if "52.0000" in line]
    assert "3 times" in row
    assert "-1.9" in row
    assert text.count("times") == 1
    assert "--all-tones" not in text
    assert table(struck(), all_tones=True).count("52.0000") == 3
    assert "sounds" not in table(window(0, 52, 90))


@pytest.mark.parametrize("table", [plain, live])
def test_a_tone_that_is_not_listed_counts_once(table):
    assert "1 tone not listed (alias)" in table(struck(0, *[tone(90, reason=2, track=1)] * 2))


def test_windows_are_counted_apart_and_json_lines_keep_every_row():
    assert plain(struck(0), struck(3), window(6, tone(52, track=7))).count("3 times") == 2
    assert encode([struck()]).count(b'"track":7') == 3


def test_every_time_has_the_same_true_tone():
    near, far = TrueTone(52.0, 1), TrueTone(52.1, 1)
    assert pair_with_truth(struck().estimate, lambda _: [near, far]) == ([near] * 3, [far])


def test_a_summary_counts_each_window_once():
    (report,) = summed(10, [struck(0), struck(3)])
    assert report.summary.tone_windows == [2]
    assert report.estimate.frequency_std == pytest.approx([0.0021 / 2**0.5])
    assert report.estimate.peak == pytest.approx([0.8])


@pytest.mark.parametrize(("most", "raised"), [(0.7, True), (0.9, False)])
def test_an_alarm_judges_a_late_strike_by_its_peak(most, raised):
    reports = Alarms([AlarmSettings(name="a", max_amplitude=most, hold=0)]).check([struck()])
    assert any(isinstance(each, AlarmReport) for each in reports) == raised


def test_joining_pieces_gives_a_track_to_one_tone_only():
    joiner, after = TrackJoiner(), struck(3, tone(52.5, track=1), track=0)
    joiner.relabel([struck()])
    joiner.next_piece()
    joiner.relabel([after])
    assert after.estimate.track.tolist() == [7, 7, 7, 8]


def test_captures_keep_the_times_of_a_tone_on_one_track():
    t = np.arange(4000) / 1000
    x = sum((t >= at) * np.exp(-6 * (t - at)) * np.sin(2 * np.pi * 52 * (t - at)) for at in (0.2, 1.41, 2.73))
    x += 0.2 * np.cos(2 * np.pi * 190 * t) + 0.01 * np.random.default_rng(0).standard_normal(len(t))
    tracker = Tracker(Scheme(1000, 1, shifts=(0,)))
    for time in (0, 10):
        assert tracker.capture(x[None], time).track.tolist() == [0, 0, 0, 1]


@pytest.mark.parametrize("table", [plain, live])
@pytest.mark.parametrize(
    ("change", "rows"), [({}, 1), ({"frequency": 52.02}, 2), ({"decay": 1}, 2), ({"starts_late": 0.5}, 2)]
)
def test_tracks_that_agree_and_take_turns_are_one_tone(table, change, rows):
    text = table(window(0, tone(52, ends_early=2), tone(52.003, starts_late=1) | change, span=3.0))
    assert text.count(" 52.0") == rows
    assert ("2 times" in text) == (rows == 1)
