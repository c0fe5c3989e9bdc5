import numpy as np

from subnyq.analysis.tracks import Tracks


def see(tracks, frequencies, now, strengths=None):
    """Match and note one window's tones, each with a reach of 1 Hz."""
    frequencies = np.array(frequencies, float)
    ones = np.ones(len(frequencies))
    ids = tracks.match(frequencies, ones if strengths is None else np.array(strengths, float))
    tracks.note(ids, frequencies, ones, now)
    return ids.tolist()


def test_new_ids_rise_with_frequency_and_stay_with_their_tones():
    tracks = Tracks()
    assert see(tracks, [30, 10, 20], 0) == [2, 0, 1]
    assert see(tracks, [10.4, 25, 29.5], 1) == [0, 3, 2]


def test_a_track_follows_a_drift_far_beyond_its_reach():
    tracks = Tracks()
    assert {see(tracks, [0.9 * now], now)[0] for now in range(50)} == {0}


def test_a_tone_is_picked_up_after_a_dropout_until_it_is_forgotten():
    tracks = Tracks()
    see(tracks, [10, 20], 0)
    assert see(tracks, [], 1) == []
    assert see(tracks, [20], 2) == [1]
    tracks.forget_before(2)
    assert see(tracks, [10, 20], 3) == [2, 1]


def test_a_track_goes_to_one_tone_only():
    tracks = Tracks()
    see(tracks, [10], 0)
    assert see(tracks, [9.5, 10.2], 1) == [1, 0]


def test_a_scrap_beside_a_tone_does_not_take_its_track():
    tracks = Tracks()
    see(tracks, [10], 0)
    assert see(tracks, [10.05, 10.2], 1, strengths=[1, 1000]) == [1, 0]


def test_a_live_track_beats_a_lost_one():
    tracks = Tracks()
    see(tracks, [10, 10.5], 0)
    see(tracks, [10.5], 1)
    assert see(tracks, [10.2], 2) == [1]


def test_memory_is_bounded_and_spares_the_tracks_in_use():
    tracks = Tracks()
    for now in range(2000):
        assert see(tracks, [0, 10 + 10 * now], now) == [0, now + 1]
    assert see(tracks, [10], 2000) == [2001]
