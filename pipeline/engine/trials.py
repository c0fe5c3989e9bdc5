"""Step 4: the one criterion by which a group's models are compared.

The score is the negative log-likelihood of the group's cells, whose noise level is unknown, plus the price of
the model. A trial changes the lines, fits them, and stays if it scores lower.
"""

import math

from subnyq.engine.baseband import energy_of, evaluate_all, level_of
from subnyq.engine.envelopes import choose_envelope
from subnyq.engine.fit import ALL, AMPLITUDES, fit, measure
from subnyq.engine.lines import parameters_of
from subnyq.engine.pieces import place_gates
from subnyq.engine.prices import count_imitations, price_of
from subnyq.engine.state import NEVER, Engine, Group
from subnyq.engine.tuning import MOST_PARAMETERS
from subnyq.kernels.jit import inner
from subnyq.kernels.structs import Array


@inner
def fit_all(engine: Engine) -> None:
    fit(engine, ALL, 12 if not engine.window.rough else 3 + 3 * engine.thorough)


@inner
def drop(group: Group, i: int) -> None:
    group.count -= 1
    for n in range(i, group.count):
        group.lines[n] = group.lines[n + 1]


@inner
def _parameters(lines: Array, count: int) -> int:
    total = 0
    for line in lines[:count]:
        total += max(parameters_of(line), 5)
    return total


@inner
def _score(engine: Engine) -> float:
    window, group = engine.window, engine.group
    for i in range(group.count):
        group.lines[i].energy = energy_of(group, i)
    return group.freedom * math.log(level_of(window, group)) + price_of(window, group.lines, group.count)


@inner
def keep(engine: Engine) -> None:
    """Make the lines as they are the ones that a trial must beat."""
    group = engine.group
    group.best_score, group.best_count, group.best_pending = _score(engine), group.count, group.pending
    for i in range(group.count):
        group.best[i] = group.lines[i]


@inner
def refine(engine: Engine, shaping: bool) -> None:
    """Fit the lines and their gates, and with `shaping` choose their envelopes too."""
    group = engine.group
    if not (shaping and group.count == 1 and group.lines[0].degree):
        fit_all(engine)
    changed = False
    for _ in range(3):
        for i in range(group.count if shaping else 0):
            changed |= choose_envelope(engine, i)
        if not place_gates(engine):
            break
        fit_all(engine)
    # The envelope of one line in complex cells is its least-squares fit already.
    if changed and (group.count > 1 or group.real or group.lines[0].degree == 0):
        fit_all(engine)


@inner
def try_model(engine: Engine, possible: bool, shaping: bool, hope: float, handicap: float) -> bool:
    """Fit the changed lines, and keep them if they win by `handicap`.

    Give up if a step or two leave them `hope` behind.
    """
    window, group = engine.window, engine.group
    needed = group.best_score - handicap
    possible &= _parameters(group.lines, group.count) <= min(MOST_PARAMETERS, 1.7 * group.freedom)
    possible &= engine.count - group.taken + group.count <= max(engine.most_lines, engine.count)
    if possible:
        evaluate_all(window, group)
        fit(engine, AMPLITUDES, 1)
        if hope < NEVER:
            if place_gates(engine):
                fit(engine, AMPLITUDES, 1)
            fit(engine, ALL, 1 + 3 * engine.thorough)
        if hope >= NEVER or _score(engine) < needed + hope:
            refine(engine, shaping)
            # Fewer lines are no simpler a model if they take more parameters.
            grown = _parameters(group.lines, group.count) > _parameters(group.best, group.best_count) + 2
            wins = _score(engine) < needed - window.odds * (grown and group.count < group.best_count)
            if wins and group.count > group.best_count:
                measure(engine)
                wins = count_imitations(window, group.lines, group.count) == 0
            if wins:
                keep(engine)
                return True
    group.count, group.pending, group.factored = group.best_count, group.best_pending, False
    for i in range(group.count):
        group.lines[i] = group.best[i]
    evaluate_all(window, group)
    return False
