"""Warnings that a fault could otherwise repeat thousands of times a second."""

import logging
import math
import time


class Throttled:
    """Logs a warning, unless it logged one less than `interval` seconds ago."""

    def __init__(self, log: logging.Logger, interval: float = 10.0) -> None:
        self._log, self._interval = log, interval
        self._last = -math.inf

    def __call__(self, text: str) -> None:
        if (now := time.monotonic()) - self._last >= self._interval:
            self._last = now
            self._log.warning("%s", text)
