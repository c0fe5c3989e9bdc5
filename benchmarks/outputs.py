"""How many estimates a second each output takes: python -m benchmarks.outputs"""

import time
from collections.abc import Callable

import numpy as np

from subnyq import Scheme, Tracker
from subnyq.config.alarms import AlarmSettings
from subnyq.outputs.csv_rows import CsvRows
from subnyq.outputs.plain_table import PlainTable
from subnyq.outputs.status import Status
from subnyq.outputs.view.history import History
from subnyq.reports import json_lines
from subnyq.reports.alarms import Alarms
from subnyq.reports.types import Report, WindowReport

TONES, BATCH, BATCHES = 8, 16, 500


def batches() -> list[list[Report]]:
    """The tracker's own estimates of a fast stream, in the batches that 1,024 columns at a time give."""
    rng = np.random.default_rng(0)
    scheme = Scheme(2e7, r=16, rho=3, branches=4)
    tracker, times = Tracker(scheme, 256, 64), scheme.times(64 * BATCH)
    frequencies = (np.arange(TONES) * 1.11 - 4.3) * scheme.rate / 9
    made = []
    for index in range(BATCHES):
        now = times + index * 64 * BATCH / scheme.branch_rate
        block = np.exp(2j * np.pi * now[..., None] * frequencies).sum(axis=-1)
        found = tracker.push(block + 0.1 * rng.standard_normal((*now.shape, 2)) @ [1, 1j])
        made.append([WindowReport("adc", each) for each in found])
    return made


def rate(make: Callable[[], Callable], inputs: list) -> float:
    """The best of three runs."""
    seconds = []
    for _ in range(3):
        take, started = make(), time.process_time()
        for each in inputs:
            take(each)
        seconds.append(time.process_time() - started)
    return len(inputs) * BATCH / min(seconds)


def main() -> None:
    reports = batches()
    rule = AlarmSettings(name="a", limits=(-1e7, 1e7), max_amplitude=9, max_growth=1e3)
    outputs = {
        "Steady table, metrics": (lambda: Status().write, reports),
        "The page's history": (lambda: History().write, reports),
        "An alarm with four conditions": (lambda: Alarms([rule]).check, reports),
        "JSON Lines, `--publish`": (lambda: json_lines.encode, reports),
        "CSV": (lambda: CsvRows().render, reports),
        "Plain table": (lambda: PlainTable().render, reports),
        "`watch`, reading": (lambda: json_lines.decode, list(map(json_lines.encode, reports))),
    }
    print(f"| Output | Estimates of {TONES} tones a second |\n|---|---|")
    for name, (make, inputs) in outputs.items():
        print(f"| {name} | {rate(make, inputs):,.0f} |")


if __name__ == "__main__":
    main()
