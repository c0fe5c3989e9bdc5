"""Find what a sound card has lost, by comparing its sample count with the clock."""

import math
from collections.abc import Iterator
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subnyq.drivers.base import Chunk, Gap

# Samples that come later than this may have others missing among them.
LATE_SECONDS = 0.1
# How much slower than the computer's clock a card's may run.
_CLOCK_TOLERANCE = 1e-3
# Lateness has settled when its least value over one period is close to that over the period before.
_PERIOD, _CLOSE, _MOST_PERIODS = 0.25, 0.02, 12


class Timeline:
    """Numbers the blocks of one opening of a device, from `start`.

    Late blocks are held back. If the stream then catches up, they were only delayed, and go on. If it
    stays late, that much was lost at some place among them, so they are counted as lost too. After a flagged
    overflow the place is known, and the clock only tells the size.
    """

    def __init__(self, rate: float, start: int = 0) -> None:
        self.next_index = start
        self._rate = rate
        self._offset = start  # from the device's count to the stream's
        self._usual_lag = math.inf
        self._last_time = 0.0
        self._held: list[tuple[int, NDArray[Any]]] = []
        self._overflowed = False
        self._periods: list[float] = []
        self._period_start, self._period_index, self._least = 0.0, 0, math.inf

    def add(self, samples: NDArray[Any], index: int, time: float, overflow: bool) -> list[Chunk | Gap]:
        """Take a block, with the device's own count of its first sample and the time that it came."""
        lag = time - (index + samples.shape[1]) / self._rate
        drift = _CLOCK_TOLERANCE * (time - self._last_time) if not self._held else 0.0
        self._usual_lag, self._last_time = min(self._usual_lag + min(drift, 1e-3), lag), time
        late = lag - self._usual_lag
        if not self._held:
            self._periods, self._period_start, self._period_index, self._least = [], time, index, math.inf
        if overflow:
            self._overflowed, self._least = True, math.inf
            self._held.clear()
        self._held.append((index, samples))
        if late < LATE_SECONDS and not self._overflowed:
            return self._release("overflow")
        self._least = min(self._least, late)
        if min(time - self._period_start, (index - self._period_index) / self._rate) < _PERIOD:
            return []
        self._periods.append(self._least)
        self._period_start, self._period_index, self._least = time, index, math.inf
        *before, last = self._periods
        if before and (abs(last - before[-1]) < _CLOSE or len(before) >= _MOST_PERIODS):
            return self._give_up(last)
        return []

    def _give_up(self, late: float) -> list[Chunk | Gap]:
        flagged, self._overflowed = self._overflowed, False
        if not flagged:
            del self._held[:-1]
        self._usual_lag += late
        if late < _CLOSE / 2 and self._held[0][0] + self._offset == self.next_index:
            return [Gap(self.next_index / self._rate, None, "overflow"), *self._release("overflow")]
        self._offset += round(late * self._rate)
        return self._release("overflow" if flagged else "unflagged loss")

    def _release(self, cause: str) -> list[Chunk | Gap]:
        items: list[Chunk | Gap] = []
        for counted, samples in self._held:
            index = counted + self._offset
            if index != self.next_index:
                items.append(Gap(self.next_index / self._rate, index - self.next_index, cause))
            items.append(Chunk(samples, index))
            self.next_index = index + samples.shape[1]
        self._held.clear()
        return items


def joined(items: list[Chunk | Gap]) -> Iterator[Chunk | Gap]:
    """A timeline's items, with one chunk for all those between two gaps."""
    run: Any
    for kind, run in groupby(items, type):
        if kind is Gap:
            yield from run
        else:
            chunks = list(run)
            yield Chunk(np.concatenate([chunk.samples for chunk in chunks], axis=1), chunks[0].index)
