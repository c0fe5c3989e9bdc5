"""Step 2: groups of lines that couple. Lines far apart take turns, so time is linear in their number."""

from subnyq.engine.baseband import choose_cells, demodulate
from subnyq.engine.lines import (
    add_line,
    choose_mirror,
    closeness,
    hands_over,
    overlap,
    parameters_of,
    same_alias,
    width_of,
)
from subnyq.engine.state import NEVER, Engine, Window
from subnyq.engine.tuning import COUPLED, MOST_CELLS, MOST_GROUP_LINES, ROUGH_PARAMETERS
from subnyq.kernels.jit import inner
from subnyq.kernels.structs import Record
from subnyq.kernels.vectors import TURN, power_of, wrap

# Room for the lines that a trial of another model adds.
_SPARE_LINES = 1


@inner
def _coupling(window: Window, one: Record, other: Record, thorough: bool) -> float:
    apart = one.exponent.imag - other.exponent.imag
    close = closeness(window, one, other, apart)
    if abs(wrap(apart)) < 4 * (one.reach + other.reach) and (
        hands_over(window, one, other) or hands_over(window, other, one)
    ):
        return 0.5
    if window.rough and window.tapers:
        # Under the taper only near neighbours couple, and an envelope keeps its distance from the others.
        near = one.reach + other.reach if thorough else 2 * min(width_of(one), width_of(other))
        close = (close * (width_of(one) + width_of(other)) / (one.reach + other.reach)) ** 2
        close = max(close, 2 * COUPLED * (abs(wrap(apart)) < near))
    # Lines on one node decide each other's aliases, however little they overlap as they are.
    return close if close > 0.7 else close * overlap(window, apart)


@inner
def mirror_coupling(window: Window, line: Record) -> float:
    apart = 2 * line.exponent.imag
    close = closeness(window, line, line, apart) if window.is_real else 0.0
    close *= close if window.rough and window.tapers else 1.0
    return close if close > 0.7 else close * overlap(window, apart)


@inner
def open_group(engine: Engine, seed: int, by_branch: bool) -> None:
    """Take the seed and the lines most strongly coupled to it, and bring their band to baseband."""
    window, group, lines = engine.window, engine.group, engine.lines
    couplings = engine.couplings
    for n in range(engine.count):
        couplings[n] = 0.0
    taken = parameters = 0
    # What the most cells that there is room for can hold on either side.
    mirrored, band = False, 0.5 * (MOST_CELLS / window.columns if window.columns > MOST_CELLS else TURN)
    while seed >= 0:
        line = lines[seed]
        group.members[taken], group.lines[taken] = seed, line
        taken, parameters = taken + 1, parameters + max(parameters_of(line), 4)
        mirrored |= line.edge or mirror_coupling(window, line) > COUPLED
        by_branch |= not same_alias(window, line, group.lines[0])
        # An alias that was picked from one bin of the spectrum may not be the best one for the fitted line.
        by_branch |= (
            not window.rough and line.energy * window.separation < 2 * window.margin * line.floor < NEVER
        )
        couplings[seed], seed, strongest = -1.0, -1, COUPLED
        for n in range(engine.count if taken < MOST_GROUP_LINES - _SPARE_LINES else 0):
            if couplings[n] >= 0 and not lines[n].wide:
                couplings[n] = max(couplings[n], _coupling(window, line, lines[n], engine.thorough))
                couplings[n] *= abs(wrap(lines[n].exponent.imag - group.lines[0].exponent.imag)) < band
                fits = parameters + parameters_of(lines[n]) <= (
                    ROUGH_PARAMETERS if window.rough else engine.group_parameters
                )
                if couplings[n] > strongest and fits:
                    seed, strongest = n, couplings[n]
    group.taken = group.count = taken
    group.factored, group.pending = False, 0.0
    choose_cells(window, group, by_branch, mirrored, engine.thorough and not engine.plain)
    demodulate(window, group)
    engine.work += 400 + 0.7 * min(window.count, group.cells * group.step * len(window.lengths))


@inner
def remove_line(engine: Engine, i: int) -> None:
    """From the list alone, which keeps its order."""
    engine.count -= 1
    for n in range(i, engine.count):
        engine.lines[n] = engine.lines[n + 1]


@inner
def subtract(engine: Engine, line: Record, sign: float) -> None:
    add_line(engine.window, line, -sign)
    engine.work += 200 + engine.window.count * (0.3 if line.degree == 0 and line.chirp == 0 else 2.0)


@inner
def close_group(engine: Engine) -> None:
    """Put the group's lines in place of those that it took, and note how much that disturbs the others."""
    window, group, lines = engine.window, engine.group, engine.lines
    change = 0.0
    for n in range(group.size):
        change += power_of(group.left[n] - group.before[n])
    for i in range(max(group.count, group.taken)):
        moved = group.lines[i] if i < group.count else lines[group.members[i]]
        for n in range(engine.count):
            apart = moved.exponent.imag - lines[n].exponent.imag
            share = closeness(window, moved, lines[n], apart)
            share *= max(overlap(window, apart), 0.5 * window.is_real) * (
                share if window.rough and window.tapers else 1.0
            )
            lines[n].disturbance += change * share * share / max(group.count, 1)
    for i in range(group.taken):
        subtract(engine, lines[group.members[i]], -1.0)
        lines[group.members[i]].reason = -1
    for i in range(group.count):
        line = group.lines[i]
        # The cells have blurred the change, and unless they are real they have left out its mirror image.
        blur = ((abs(wrap(line.exponent.imag - group.centre)) + line.reach) * group.step) ** 2 / 24
        if window.weighted or group.cells * group.step != window.columns:
            blur += 0.3 / group.cells
        if window.is_real and not group.real:
            mirror = width_of(line) * (1 + line.degree) / abs(wrap(2 * line.exponent.imag))
            blur += mirror * (0.2 if group.tapered else 1.0)
        line.disturbance = max(change * min(blur, 0.5) ** 2 * (group.step > 1), group.pending)
        line.reason, line.sweep = 0, engine.sweep
        choose_mirror(window, line)
        subtract(engine, line, 1.0)
        lines[group.members[i] if i < group.taken else engine.count] = line
        engine.count += i >= group.taken
    for n in range(engine.count - 1, -1, -1):
        if lines[n].reason < 0:
            remove_line(engine, n)
