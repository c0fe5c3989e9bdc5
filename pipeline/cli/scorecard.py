"""How well a run did on a signal whose tones are known."""

import math

from subnyq.outputs.truth import pair_with_truth
from subnyq.reports.types import Report, Truth, WindowReport


class Scorecard:
    """A sink that compares each window's valid tones with the truth."""

    def __init__(self, truth: Truth) -> None:
        self._truth = truth
        self.windows = self.expected = self.right = self.wrong = 0
        self._squared_error = 0.0

    def write(self, reports: list[Report]) -> None:
        for found in (report.estimate for report in reports if isinstance(report, WindowReport)):
            paired, missed = pair_with_truth(found, self._truth)
            self.windows += 1
            self.expected += len(missed) + sum(true is not None for true in paired)
            for frequency, valid, true in zip(found.frequency.tolist(), found.valid, paired, strict=True):
                if valid and true is None:
                    self.wrong += 1
                elif valid and true is not None:
                    self.right += 1
                    self._squared_error += (frequency - true.frequency) ** 2

    def close(self) -> None:
        """It holds nothing."""

    def summary(self) -> str:
        lines = [f"In {self.windows} windows, {self.right} of {self.expected} true tones came out as valid."]
        if self.right:
            lines.append(f"Their RMS error was {math.sqrt(self._squared_error / self.right):.2g} Hz.")
        return "\n".join([*lines, f"Valid tones that were wrong: {self.wrong}."])
