"""Onsets and ends, placed by all channels. In one beam a line may be near zero just where it sets in."""

from dataclasses import replace

import numpy as np

from subnyq.tied.grid import Flags
from subnyq.tied.lines import AT, Lines
from subnyq.tied.shared_fit import SharedFit

# Columns: how far a gate may move. Lines whose gates are this near are tried with one, as of a single strike.
_REACH = 8


def with_sharper_gates(fit: SharedFit) -> Lines | None:
    """The lines, if moving some of their gates clearly lowers the cost."""
    grid, lines = fit.grid, fit.lines
    rows, moved = lines.rows.copy(), False
    for side, name in enumerate(("starts_late", "ends_early")):
        gates, waiting = lines.gates(grid)[side], (lines.rows[:, AT[name]] > 0) & ~lines.wide
        while waiting.any():
            gate = gates[np.argmax(waiting)]
            together = waiting & (np.abs(gates - gate) * grid.columns < _REACH / 2)
            waiting &= ~together
            if (better := _best_gate(fit, together, gate, name)) is not None:
                rows[together, AT[name]], moved = (1 - better if side else better) * grid.span, True
    return replace(lines, rows=rows).forgetting() if moved else None


def _best_gate(fit: SharedFit, chosen: Flags, gate: float, name: str) -> float | None:
    grid, lines = fit.grid, fit.lines[chosen]
    ends = (gate - np.array([grid.starts.max(), grid.starts.min()])) * grid.columns + [-_REACH, _REACH + 1]
    piece = slice(*np.clip(ends, 0, grid.columns).astype(int).tolist())
    if piece.start >= piece.stop:
        return None
    rows = lines.rows.copy()
    rows[:, AT[name]] = np.maximum(rows[:, AT[name]] - (_REACH + 1) * grid.span / grid.columns, 0)
    longer = replace(lines, rows=rows).forgetting()
    growth = np.exp(lines.exponents.real * (longer.origins(grid) - lines.origins(grid)))[:, None]
    now = np.tensordot(fit.amplitudes[chosen].T, fit.waves(piece, chosen), 1)
    sounding = np.tensordot((fit.amplitudes[chosen] * growth).T, longer.waves(grid, piece), 1)
    now, sounding = (now.real, sounding.real) if grid.is_real else (now, sounding)
    left, times = fit.residual[:, :, piece], grid.times(piece).ravel()
    order = np.flatnonzero(np.abs(times - gate) * grid.columns < _REACH)
    order = order[np.argsort(times[order] if name == "starts_late" else -times[order])]
    # Each sample's cost as it is, with the lines silent, and with them sounding; from the silent side on.
    before, silent, loud = (
        np.tensordot(fit.weights, np.abs(each) ** 2, 1).ravel()[order]
        for each in (left, left + now, left + now - sounding)
    )
    costs = (np.cumsum(silent - loud) + loud.sum())[:-1]
    if not len(costs) or costs.min() > before.sum() - grid.odds:
        return None
    better = float(times[order[np.argmin(costs) :][:2]].mean())
    return better if 0 < better < 1 else None
