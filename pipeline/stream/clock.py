"""How old a message is, when its sender's clock is not ours."""

import math

_PERIOD_SECONDS = 2.0


class SenderClock:
    """Takes the quickest recent message to have come at once. Two hosts' clocks need not agree.

    The clocks drift apart, so old messages must be forgotten. That happens only while the receiver keeps up:
    otherwise a backlog would pass for drift.
    """

    def __init__(self) -> None:
        self._least = self._least_before = math.inf
        self._period_end = -math.inf

    def local_time(self, sent: float, now: float, awaited: bool) -> float:
        """When a message was sent, by our clock. `awaited` says that no other was queued ahead of it."""
        if awaited and now >= self._period_end:
            self._least_before, self._least, self._period_end = self._least, math.inf, now + _PERIOD_SECONDS
        self._least = min(self._least, now - sent)
        return sent + min(self._least, self._least_before)


class Shedding:
    """Once a message is older than `max_delay`, skip until they are fresh again, to make few, long gaps."""

    def __init__(self, max_delay: float) -> None:
        self._max_delay = max_delay
        self._skipping = False

    def skips(self, age: float) -> bool:
        self._skipping = age > self._max_delay / (10 if self._skipping else 1)
        return self._skipping
