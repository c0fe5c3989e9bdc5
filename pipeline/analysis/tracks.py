"""Giving tones ids that last."""

import numpy as np

from subnyq.kernels.layout import Array

_MOST_REMEMBERED = 256


class Tracks:
    """Remembers where each track was last seen, so that it can be picked up after a dropout or a gap."""

    def __init__(self) -> None:
        self._next_id = 0
        self._seen: dict[int, tuple[float, float, int]] = {}

    def note(self, ids: Array, frequencies: Array, reaches: Array, now: int) -> None:
        """Record these tracks' frequencies, and how far from them they may turn up, in Hz."""
        for track, frequency, reach in zip(ids.tolist(), frequencies.tolist(), reaches.tolist(), strict=True):
            self._seen.pop(track, None)
            self._seen[track] = (frequency, reach, now)
        for track in list(self._seen)[:-_MOST_REMEMBERED]:
            del self._seen[track]

    def forget_before(self, then: int) -> None:
        self._seen = {track: seen for track, seen in self._seen.items() if seen[2] >= then}

    def match(self, frequencies: Array, strengths: Array) -> Array:
        """An id per tone: that of the nearest track in reach, or a new one."""
        ids = np.full(len(frequencies), -1)
        if self._seen and len(ids):
            known = list(self._seen)
            places, reaches, times = np.array(list(self._seen.values())).T
            apart = np.abs(frequencies[:, None] - places) / reaches
            # The old track goes to the tone, not to a scrap beside it, and a live track beats a lost one.
            strongest = np.where(apart < 1, strengths[:, None], 0).max(axis=0)
            costs = apart + 0.3 * (strengths[:, None] < 0.1 * strongest) + 0.3 * (times < times.max())
            costs[apart >= 1] = np.inf
            while np.isfinite(costs.min()):
                tone, track = np.unravel_index(np.argmin(costs), costs.shape)
                ids[tone] = known[track]
                costs[tone], costs[:, track] = np.inf, np.inf
        new = np.flatnonzero(ids < 0)
        ids[new[np.argsort(frequencies[new], kind="stable")]] = self._next_id + np.arange(len(new))
        self._next_id += len(new)
        return ids
