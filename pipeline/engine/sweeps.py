"""Steps 2 and 5: the groups take turns, the strongest first, until none disturbs another."""

from subnyq.engine.baseband import demodulate, energy_of, evaluate_all, zoom_cells
from subnyq.engine.envelopes import describe
from subnyq.engine.fit import AMPLITUDES, fit, measure
from subnyq.engine.groups import close_group, open_group, subtract
from subnyq.engine.lines import is_gated, width_of
from subnyq.engine.noise import is_burst
from subnyq.engine.pieces import place_gate
from subnyq.engine.selection import choose_model
from subnyq.engine.state import NEVER, Engine
from subnyq.engine.trials import drop
from subnyq.engine.tuning import ROUGH_SWEEPS
from subnyq.kernels.jit import inner

# In noise levels, in white noise and in any other: a line that may be off by less needs no further fit.
_SETTLED, _ROUGHLY_SETTLED = 0.002, 1.0
_MOST_ZOOMS = 6
# Of a peak's energy. With less left, it was a side lobe of a line that has been subtracted since.
_STALE = 0.15


@inner
def subtract_all(engine: Engine) -> None:
    """Make the residual afresh, with no weights."""
    window = engine.window
    for k in range(len(window.lengths)):
        for plane in range(window.samples.shape[1]):
            source, left = window.samples[k, plane], window.residual[k, plane]
            for j in range(window.columns):
                left[j] = source[j]
    window.weighted = window.click = False
    for i in range(engine.count):
        subtract(engine, engine.lines[i], 1.0)


@inner
def visit(engine: Engine, seed: int, amplitudes_only: bool) -> None:
    """Fit one line with those that it couples to."""
    group, unfitted = engine.group, amplitudes_only
    open_group(engine, seed, False)
    for i in range(group.count):
        unfitted |= group.lines[i].unfitted
    if unfitted:
        fit(engine, AMPLITUDES, 1)
    line = group.lines[0]
    narrow = unfitted and group.count == 1 and line.reach < 1.01 * width_of(line)
    if narrow and not amplitudes_only and energy_of(group, 0) < _STALE * line.energy:
        drop(group, 0)
        evaluate_all(engine.window, group)
    elif not amplitudes_only:
        choose_model(engine, unfitted)
    elif not engine.held:
        group.pending = NEVER
    measure(engine)
    for i in range(-1 if amplitudes_only else group.count - 1, -1, -1):
        line = group.lines[i]
        # Bursts are left to the weights.
        brief = (4 if unfitted and not engine.plain else 32) * (line.last - line.first) < engine.window.span
        if brief and is_burst(engine.window, line):
            drop(group, i)
            evaluate_all(engine.window, group)
    for i in range(group.count):
        line = group.lines[i]
        line.centre, line.mean_amplitude, line.mean_exponent = (
            line.origin,
            line.coefficients[0],
            line.exponent,
        )
        line.bandwidth = line.wander = 0.0
        line.crowd = 0
        if line.degree:
            describe(group, i)
    close_group(engine)


@inner
def _sharpen_gates(engine: Engine, seed: int) -> None:
    """Place a line's gates to the sample. Weights would hide the misfit of one that is a little off."""
    window, group = engine.window, engine.group
    for at_onset in (True, False):
        for _ in range(_MOST_ZOOMS):
            gate = engine.lines[seed].onset if at_onset else engine.lines[seed].end
            if abs(gate) >= NEVER:
                break
            open_group(engine, seed, False)
            weighted, window.weighted = window.weighted, False
            zoom_cells(window, group, gate)
            demodulate(window, group)
            moved, window.weighted = place_gate(engine, 0, at_onset), weighted
            for i in range(group.count * moved):
                line, placed = engine.lines[group.members[i]], group.lines[i]
                if line.onset != placed.onset or line.end != placed.end:
                    subtract(engine, line, -1.0)
                    line.onset, line.end = placed.onset, placed.end
                    line.disturbance = max(line.disturbance, 2 * line.group_level)
                    subtract(engine, line, 1.0)
            if (
                abs(gate - (group.lines[0].onset if at_onset else group.lines[0].end))
                < group.cells * group.step / 4
            ):
                break


@inner
def sharpen_gates(engine: Engine) -> None:
    """The strongest line's first, since weaker ones may share them."""
    order, count = engine.ranking, 0
    for i in range(engine.count):
        if is_gated(engine.lines[i]):
            place = count
            while place > 0 and engine.lines[order[place - 1]].energy < engine.lines[i].energy:
                order[place], place = order[place - 1], place - 1
            order[place], count = i, count + 1
    for i in order[:count]:
        _sharpen_gates(engine, i)
        for line in engine.lines[: engine.count * (not engine.lines[i].sharp)]:
            # An envelope may have stood in for this gate.
            if line.degree:
                line.tried_level, line.disturbance = 0.0, max(line.disturbance, 2 * line.group_level)
        engine.lines[i].sharp = True


@inner
def _next_unsettled(engine: Engine, in_this_sweep: bool) -> int:
    """The strongest line that needs another fit, or -1."""
    window, best = engine.window, -1
    for i in range(engine.count):
        line = engine.lines[i]
        if window.rough:
            due = line.disturbance > _ROUGHLY_SETTLED * line.group_level
        else:
            due = line.disturbance > _SETTLED * min(
                line.group_level - window.least_floor + window.least_level, window.level
            )
        due &= engine.work < engine.limit or line.disturbance >= NEVER
        if due and not (in_this_sweep and line.sweep == engine.sweep):
            best = i if best < 0 or line.energy > engine.lines[best].energy else best
    return best


@inner
def is_settled(engine: Engine) -> bool:
    return _next_unsettled(engine, False) < 0


@inner
def unsettle(engine: Engine) -> None:
    for i in range(engine.count):
        line = engine.lines[i]
        line.disturbance = max(line.disturbance, 2 * max(engine.window.level, line.group_level))


@inner
def _sweep(engine: Engine, amplitudes_only: bool) -> bool:
    """Visit each unsettled line once. False if there is none."""
    engine.sweep += 1
    first = seed = _next_unsettled(engine, True)
    while seed >= 0:
        visit(engine, seed, amplitudes_only)
        seed = _next_unsettled(engine, True)
    return first >= 0


@inner
def settle(engine: Engine) -> None:
    for _ in range(ROUGH_SWEEPS if engine.window.rough else engine.sweeps * (1 + engine.plain)):
        if not _sweep(engine, engine.held):
            return


@inner
def finish(engine: Engine) -> None:
    """Where the work has run out, fit once more each line that is too far off to report."""
    for line in engine.lines[: engine.count * (engine.work >= engine.limit and not engine.plain)]:
        if line.disturbance > max(4 * line.group_level, 0.03 * line.unique):
            line.disturbance = NEVER
    if engine.work >= engine.limit:
        _sweep(engine, engine.held)


@inner
def fit_amplitudes(engine: Engine) -> None:
    """Lines that were given by their exponents alone would be drawn off by their unfitted neighbours."""
    unfitted = False
    for i in range(engine.count):
        unfitted |= engine.lines[i].unfitted
    for _ in range(3 if unfitted else 0):
        _sweep(engine, True)
