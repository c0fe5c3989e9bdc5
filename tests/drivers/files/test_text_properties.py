"""Seeded properties of the text reader. For a long fuzz, set SUBNYQ_FUZZ to a number of cases."""

import os
import random
import warnings

import numpy as np
import pytest

from subnyq.config.errors import InputError
from tests.drivers.files.exports import COUNT, EXPORTS, FIRST, RATE, read, save

SEEDS = range(int(os.environ.get("SUBNYQ_FUZZ", 150)))
DEBRIS = [
    *',;\t"\n\r#%.-+eE \0()0:=',
    "nan",
    "1e999",
    "1e-320",
    "9" * 400,
    "∞",
    "²",
    "\u0663",
    "Time",
    "\ufeff",
]
DEBRIS += ["Sample rate,0\n", "dt=1e-400\n", "Second,Volt\n", "12:00:00", "0,0\n", "1e300", "Samples: 1e99\n"]

pytestmark = pytest.mark.timeout(240 + len(SEEDS))


def mangled(rng):
    lines = rng.choice(list(EXPORTS.values())).lines
    text = "\n".join(lines[: rng.choice([3, 8, 12, 30, 400])])
    for _ in range(rng.choice([1, 1, 2, 5, 30])):
        at = rng.randint(0, min(len(text), rng.choice([60, 300, 10**6])))
        cut = rng.choice([0, 0, 1, 2, 9, 200])
        text = text[:at] + rng.choice([*DEBRIS, "", text[at : at + 80]]) + text[at + cut :]
    if rng.random() < 0.2:
        text = text.replace(rng.choice(",.\n0-e1"), rng.choice(DEBRIS[:20]))
    data = text.encode(rng.choice(["utf-8", "utf-8", "utf-16", "cp1252"]), "replace")
    return data[: rng.randint(0, len(data))] if rng.random() < 0.1 else data


def test_a_mangled_file_gives_finite_samples_or_one_line(tmp_path):
    path = tmp_path / "mangled.csv"
    for seed in SEEDS:
        rng = random.Random(seed)
        path.write_bytes(mangled(rng))
        try:
            with warnings.catch_warnings(action="error"):
                found = read(path, rate=rng.choice([None, None, RATE]))
        except InputError as error:
            assert len(str(error)) < 500, seed
        except Exception as error:
            raise AssertionError(f"seed {seed}") from error
        else:
            assert found.samples.size and np.isfinite(found.samples).all(), seed
            assert 0 < found.info.rate < np.inf, seed


def test_any_table_reads_back_as_it_was_written(tmp_path):
    for seed in SEEDS:
        rng = random.Random(seed)
        rate = rng.choice([1, 2, 2.5, 4.41, 4.8, 1 / 3, 3.125]) * 10.0 ** rng.randint(0, 9)
        count, width = rng.choice([9, 40, 100, 1500]), rng.randint(1, 4)
        unit, seconds = rng.choice([("s", 1), ("ms", 1e-3), ("µs", 1e-6), ("ns", 1e-9)])
        times = (np.arange(count) - rng.choice([0, count / 2, rng.uniform(-count, count)])) / rate / seconds
        values = np.random.default_rng(seed).normal(size=(count, width)) * 10.0 ** rng.randint(-3, 4)
        time_format = rng.choice(["{:.6e}", "{:.8g}", "{!r}", "{:+.9E}"])
        value_format = rng.choice(["{:.3e}", "{:.6f}", "{:g}", "{!r}", "{:12.7f}"])
        delimiter, mark = rng.choice(
            [(",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), ("  ", ".")]
        )
        cells = [
            [time_format.format(t), *map(value_format.format, row)]
            for t, row in zip(times.tolist(), values.tolist(), strict=True)
        ]
        names = [f"CH{k}" for k in range(width)]
        titles = rng.choice(
            [[[f"Time ({unit})", *names]], [["Time", *names], [f"({unit})", *["(V)"] * width]]]
        )
        above = rng.sample(
            [["Model", "X100"], ["Points", str(count)], [], ["# saved 1.3.2024"], ["Gain", "2"]], 2
        )
        lines = [delimiter.join(row).replace(".", mark) for row in [*above, *titles, *cells]]
        channel = rng.randrange(width)
        found = read(save(tmp_path, lines, rng.choice(["utf-8", "utf-16", "cp1252"])), channels=[channel])
        assert found.info.rate == pytest.approx(rate, rel=1e-6), seed
        assert (found.info.channels, found.gaps, found.warnings) == ((names[channel],), [], []), seed
        assert found.samples[0].tolist() == [float(row[1 + channel]) for row in cells], seed


def test_no_lost_or_moved_row_goes_unnoticed(tmp_path):
    timed = [
        "keysight",
        "siglent",
        "picoscope",
        "scopy",
        "lecroy-tabs",
        "rigol-sequence",
        "aligned",
        "pandas",
    ]
    for seed in SEEDS:
        rng = random.Random(seed)
        lines = EXPORTS[rng.choice(timed)].lines
        order = list(range(COUNT))
        for _ in range(rng.randint(1, 4)):
            at, size = rng.randrange(1, len(order) - 1), rng.choice([1, 1, 2, 30])
            part = order[at : at + size]
            order[at : at + size] = rng.choice([[], [], [], part * 2, part[::-1]])
        try:
            found = read(save(tmp_path, [*lines[:-COUNT], *(lines[k - COUNT] for k in order)]))
        except InputError:
            assert order != sorted(set(order)), seed
            continue
        assert found.info.rate == RATE, seed
        np.testing.assert_allclose(found.samples[0], FIRST[order], err_msg=str(seed))
        assert len(found.gaps) == np.count_nonzero(np.diff(order) != 1), seed
        assert sum(gap.lost or 0 for gap in found.gaps) == order[-1] + 1 - len(order), seed
