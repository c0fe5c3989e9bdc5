"""Splitting a stream gives each window of a serial run exactly once, with its flags and its track."""

import numpy as np
import pytest

from subnyq.config.scheme import Scheme
from subnyq.config.settings import AnalysisSettings
from subnyq.drivers.base import Block, Gap, SignalInfo
from subnyq.reports.types import GapReport
from subnyq.stream.offline import pieces

SCHEME = Scheme(1000.0, 4, 1, 2)
INFO = SignalInfo("a", 1000.0, ("0",))


def stream(seed):
    """Blocks of any size, with gaps and clipping, of a drifting tone and one that starts late."""
    rng, index, items = np.random.default_rng(seed), 0, []
    while index < 12_000:
        size = int(rng.choice([1, 30, 700]))
        t = SCHEME.times(size) + index / 250
        samples = np.cos(2 * np.pi * (310 + 0.01 * t) * t) + (t > 30) * np.cos(2 * np.pi * 41 * t)
        clipped = ((0, 1),) if rng.random() < 0.2 else ()
        items.append(
            Block(samples + rng.normal(0, 0.01, t.shape), SCHEME, index, index / 250, clipped=clipped)
        )
        index += size
        if rng.random() < 0.1:
            items.append(Gap(index / 250, 20, "overflow"))
            index += 5
    return items


def summary(report):
    if isinstance(report, GapReport):
        return report
    found = report.estimate
    settled = not 29 < found.time < 31
    return (
        round(found.time, 9),
        "clipped" in found.flags,
        settled and np.rint(found.frequency[found.valid] / 20).tolist(),
    )


@pytest.mark.parametrize(("window", "hop"), [(64, 16), (64, 7), (64, 64), (32, 100)])
def test_pieces_add_up_to_the_serial_run(monkeypatch, window, hop):
    monkeypatch.setattr(pieces, "PIECE_WORK", 2000)
    analysis, items = AnalysisSettings(window=window, hop=hop), stream(hop)
    parts, joiner, joined = list(pieces.split(INFO, analysis, items)), pieces.TrackJoiner(), []
    for part in parts:
        joiner.next_piece()
        joiner.relabel(reports := pieces.estimate_piece(part))
        joined += reports
    serial = pieces.estimate_piece(pieces.Piece(INFO, analysis, items))
    assert len(parts) > 4
    assert [*map(summary, joined)] == [*map(summary, serial)]
    found = [each.estimate for each in joined if not isinstance(each, GapReport)]
    assert len({each.track[np.argmin(abs(each.frequency - 310))] for each in found}) == 1
