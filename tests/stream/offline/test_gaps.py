"""A span with a few missing samples is one estimate, and its gaps are still reported."""

import json
from contextlib import closing

import numpy as np
import pytest

from subnyq import Scheme, Tracker, estimate
from subnyq.config.errors import InputError
from subnyq.config.settings import Settings
from subnyq.drivers.base import Block, Gap, SignalInfo
from subnyq.drivers.files.recorder import Recorder
from subnyq.reports.types import GapReport, HealthReport, WindowReport
from subnyq.stream.offline.archive import Archive
from tests.cli.analyzing import analyze, nearest
from tests.support import shared

RATE, NOISE, OFFSET = 1000.0, 0.01, 5.0
TONES = {123.4: 1.0, 126.4: 0.3, 377.7: 0.1}
THINNED = {"r": 16, "shifts": [0, 3, 7, 12]}


def signal(times, rng):
    waves = (size * np.cos(2 * np.pi * (hertz * times + rng.random())) for hertz, size in TONES.items())
    return OFFSET + sum(waves) + rng.normal(0, NOISE, times.shape)


def random_holes(rng, count, share):
    """Which rows are missing: up to 12 runs, none at either end."""
    runs, missing = rng.integers(1, 13), np.zeros(count, bool)
    for start in rng.integers(count // 20, count - count // 4, runs):
        missing[start : start + max(1, round(share * count / runs))] = True
    return missing


def save_csv(path, times, values, missing, cell=None):
    """With no `cell` to put in their place, the missing rows are left out."""
    columns = np.atleast_2d(values)
    lines = [",".join(["Time (s)", *(f"CH{k + 1}" for k in range(len(columns)))])]
    for time, row, absent in zip(times, columns.T, missing, strict=True):
        if not absent or cell is not None:
            lines.append(",".join([f"{time:.6f}", *(cell if absent else f"{each:.7f}" for each in row)]))
    path.write_text("\n".join(lines))
    return path


def run(path, **tables):
    """The estimates, the gaps, and the last report of health."""
    reports = []
    for event in Archive(Settings(**tables), None, False).events([str(path)]):
        if isinstance(event, Exception):
            raise event
        reports += event if isinstance(event, list) else []
    found, gaps, health = (
        [r for r in reports if isinstance(r, k)] for k in (WindowReport, GapReport, HealthReport)
    )
    return [report.estimate for report in found], gaps, health[-1]


def assert_right(found, samples):
    """All tones and no other, with the error bars of so many samples."""
    tones = found.valid & (found.frequency > 0)
    assert found.frequency[tones] == pytest.approx([*TONES], abs=0.01)
    assert (np.abs(found.frequency[tones] - [*TONES]) < 5 * found.frequency_std[tones]).all()
    assert found.amplitude[tones] == pytest.approx([*TONES.values()], abs=20 * NOISE / np.sqrt(samples))
    bound = np.sqrt(6 / samples) * NOISE / TONES[377.7] / (np.pi * found.span)
    assert 0.7 * bound < found.frequency_std[tones][-1] < 1.6 * bound
    assert "click" not in found.flags


def assert_reported(gaps, health, missing):
    edges = np.flatnonzero(np.diff(missing, prepend=False)).reshape(-1, 2)
    assert [(round(gap.time * RATE), gap.lost) for gap in gaps] == [(low, high - low) for low, high in edges]
    assert (health.acquired, health.lost, health.gaps) == (len(missing), missing.sum(), len(edges))
    assert health.time == pytest.approx(len(missing) / RATE, rel=0.01)


@pytest.mark.parametrize("scheme", [{}, THINNED], ids=["every sample", "thinned"])
@pytest.mark.parametrize("cell", [None, "", "NaN"])
@pytest.mark.parametrize(("seed", "share"), [(0, 0.001), (1, 0.01), (2, 0.05), (3, 0.15)])
def test_missing_rows_and_cells_leave_one_estimate(seed, share, cell, scheme, tmp_path):
    rng = np.random.default_rng([seed, len(str(cell)), len(scheme)])
    times = np.arange(count := rng.integers(3000, 6000)) / RATE
    missing = random_holes(rng, count, share)
    path = save_csv(tmp_path / "log.csv", times, signal(times, rng), missing, cell)
    (found,), gaps, health = run(path, scheme=scheme)
    assert_right(found, found.scheme.split(~missing).sum())
    assert_reported(gaps, health, missing)


def test_scattered_holes_cost_a_thinned_scheme_only_their_own_samples(tmp_path):
    """Most columns of the scheme hold one."""
    rng, times = np.random.default_rng(0), np.arange(6000) / RATE
    missing = (rng.random(6000) < 0.06) & (times > 0.1) & (times < 5.9)
    (found,), gaps, health = run(
        save_csv(tmp_path / "a.csv", times, signal(times, rng), missing, ""), scheme=THINNED
    )
    assert_right(found, found.scheme.split(~missing).sum())
    assert_reported(gaps, health, missing)


@pytest.mark.parametrize(
    "analysis",
    [{"method": "pencil"}, {"method": "music"}, {"undamped": True}, {"harmonics": True}, {"joint": True}],
)
@pytest.mark.parametrize("scheme", [{}, THINNED], ids=["every sample", "thinned"])
def test_every_kind_of_analysis_crosses_a_few_missing_rows(analysis, scheme, tmp_path):
    rng, times = np.random.default_rng(1), np.arange(4000) / RATE
    missing = random_holes(rng, 4000, 0.015)
    path = save_csv(tmp_path / "a.csv", times, [signal(times, rng), signal(times, rng)], missing)
    (found,), gaps, health = run(path, analysis=analysis, scheme=scheme)
    assert_right(found, found.scheme.split(~missing).sum() * (1.5 if "joint" in analysis else 1))
    assert_reported(gaps, health, missing)


@pytest.mark.parametrize(
    ("analysis", "outage"), [({}, 1500), ({"harmonics": True}, 200), ({"joint": True}, 200)]
)
def test_a_span_that_misses_too_much_is_cut_at_its_widest_gap_alone(analysis, outage, tmp_path):
    rng, times, missing = np.random.default_rng(0), np.arange(6000) / RATE, np.zeros(6000, bool)
    missing[[700, 701, 5000]] = missing[2000 : 2000 + outage] = True
    found, gaps, health = run(
        save_csv(tmp_path / "a.csv", times, signal(times, rng), missing), analysis=analysis
    )
    spans = [(round(each.time * RATE), round(each.span * RATE)) for each in found]
    assert spans == [(0, 2000), (2000 + outage, 4000 - outage)]
    assert_reported(gaps, health, missing)


@pytest.mark.parametrize(("jump", "estimates"), [(3, 1), (3.1, 2), (2.8, 2), (3.5, 2), (-2000, 2)])
def test_times_that_go_on_out_of_step_end_the_span(jump, estimates, tmp_path):
    times = (np.arange(4000) + jump * (np.arange(4000) >= 2000)) / RATE
    path = save_csv(tmp_path / "a.csv", times, signal(times, np.random.default_rng(0)), np.zeros(4000, bool))
    found, gaps, _ = run(path)
    assert (len(found), len(gaps)) == (estimates, 1)


def test_delayed_channels_cross_a_few_missing_rows(tmp_path):
    rng, scheme = np.random.default_rng(0), Scheme(RATE, 4, shifts=[0, -1.1, -2.3])
    missing = random_holes(rng, 1500, 0.02)
    path = save_csv(tmp_path / "a.csv", scheme.times(1500)[0], signal(scheme.times(1500), rng), missing)
    (found,), gaps, _ = run(path, input={"delays": [0, 1.1e-3, 2.3e-3]}, scheme={"r": 4})
    assert_right(found, 3 * (~missing).sum())
    assert sum(gap.lost for gap in gaps) == missing.sum()


def record(path, scheme, branches, *causes, slip=0.0):
    """Columns 400 to 419 are lost, in equal parts to each cause."""
    step, lost = 1 / scheme.branch_rate, 20 * scheme.r // len(causes)
    gaps = [Gap(400 * step + k * lost / RATE, lost, cause) for k, cause in enumerate(causes)]
    before, after = (
        Block(branches[:, :400], scheme, 0, 0.0),
        Block(branches[:, 420:], scheme, 420, (420 + slip) * step),
    )
    with closing(Recorder(path, SignalInfo("bench", RATE, ("0",)))) as recorder:
        for item in (before, *gaps, after):
            recorder.write(item)
    return path


@pytest.mark.parametrize("scheme", [Scheme(RATE), Scheme(RATE, **THINNED)], ids=str)
@pytest.mark.parametrize(
    ("causes", "slip", "estimates"),
    [
        (["transport"], 0, 1),
        (["overload", "transport"], 0, 1),
        (["overflow"], 0, 2),
        (["unflagged loss", "transport"], 0, 2),
        (["transport"], 0.3, 2),
    ],
)
def test_a_recording_is_joined_only_across_gaps_of_exact_length(causes, slip, estimates, scheme, tmp_path):
    branches = signal(scheme.times(2000), np.random.default_rng(0))
    found, gaps, health = run(record(tmp_path / "a.sigmf-meta", scheme, branches, *causes, slip=slip))
    assert (len(found), [gap.cause for gap in gaps]) == (estimates, causes)
    assert (health.analysed, health.lost) == (1980 * scheme.r, 20 * scheme.r)
    if estimates == 1:
        assert_right(found[0], 1980 * scheme.branches)


def save_sigmf(folder, samples, second):
    samples.astype("<c8").tofile(folder / "a.sigmf-data")
    captures = [{"core:sample_start": 0, "core:global_index": 0}, {"core:sample_start": 1000, **second}]
    fields = {"core:datatype": "cf32_le", "core:sample_rate": RATE}
    (folder / "a.sigmf-meta").write_text(json.dumps({"global": fields, "captures": captures}))
    return folder / "a.sigmf-meta"


def test_a_sigmf_counter_is_bridged_unless_the_radio_was_retuned(tmp_path):
    ticks, jump = np.r_[:1000, 1050:2050], {"core:global_index": 1050}
    x = np.exp(-2j * np.pi * 0.1234 * ticks) + np.random.default_rng(0).normal(0, NOISE, (2000, 2)) @ [1, 1j]
    (found,), (gap,), _ = run(save_sigmf(tmp_path, x, jump))
    assert (found.frequency, found.amplitude) == (
        pytest.approx([-123.4], abs=1e-3),
        pytest.approx([1], abs=3e-3),
    )
    assert gap.lost == 50
    assert len(run(save_sigmf(tmp_path, x, jump | {"core:frequency": 1e6}))[0]) == 2
    x[1500] = np.nan
    with pytest.raises(InputError, match=r"at 1\.55 s is NaN"):
        run(save_sigmf(tmp_path, x, jump))


@pytest.mark.parametrize("seed", range(4))
def test_a_few_cycles_of_a_square_wave_keep_their_harmonics_across_gaps(seed, tmp_path):
    rng, times = np.random.default_rng(seed), np.arange(2000) / RATE
    hertz, orders = rng.uniform(1.4, 2.4), np.arange(1, 200, 2)[:, None]
    x = (
        OFFSET
        + np.sum(np.sin(2 * np.pi * orders * hertz * times) / orders, axis=0)
        + rng.normal(0, NOISE, 2000)
    )
    (found,), _, _ = run(save_csv(tmp_path / "a.csv", times, x, random_holes(rng, 2000, 0.04)))
    strong = found.valid & (found.frequency > 0) & (found.amplitude > 0.1 * 1.05)
    assert found.frequency[strong] == pytest.approx(hertz * orders[:5, 0], rel=2e-3)
    assert found.amplitude[strong] == pytest.approx(1 / orders[:5, 0], abs=0.01)


def test_the_public_functions_still_refuse_what_is_missing():
    x = signal(np.arange(100) / RATE, np.random.default_rng(0))
    for spoilt, cause in ((np.where(x > 6, np.nan, x), "NaN"), (np.ma.masked_greater(x, 6), "masked")):
        with pytest.raises(ValueError, match=cause):
            estimate(spoilt, Scheme(RATE))
        with pytest.raises(ValueError, match=cause):
            Tracker(Scheme(RATE)).capture(spoilt, 0.0)


@pytest.mark.parametrize("flags", [(), ("--r", 8, "--branches", 4), ("--joint", "--jobs", 2)])
def test_the_command_plots_a_span_with_gaps(flags, tmp_path):
    rng, times = np.random.default_rng(0), np.arange(3000) / RATE
    path = save_csv(tmp_path / "a.csv", times, [signal(times, rng)] * 2, random_holes(rng, 3000, 0.01))
    (found, *gaps), said = analyze(path, *flags, "--plot", tmp_path / "a.png")
    assert (found["type"], {gap["type"] for gap in gaps}, "Warning" in said) == ("estimate", {"gap"}, False)
    assert (tmp_path / "a.png").stat().st_size > 20_000


def test_a_tide_log_with_a_few_missing_rows():
    cases = json.loads(shared("cases/manifest.json").read_text())
    (case,) = (each for each in cases if each["file"] == "tide_few_missing_rows.csv")
    (found, *gaps), _ = analyze(shared(f"cases/{case['file']}"))
    assert sum(gap["lost"] for gap in gaps) == 8
    for tone in case["tones"]:
        near = nearest(found, tone["frequency"])
        assert near["frequency"] == pytest.approx(tone["frequency"], abs=tone["within"])
        assert near["amplitude"] == pytest.approx(tone["amplitude"], rel=0.2)
