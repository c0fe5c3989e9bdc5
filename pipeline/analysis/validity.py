"""Step 7: taking out of a finished fit the terms that are not tones."""

import numpy as np

from subnyq.analysis.envelopes import with_carriers
from subnyq.analysis.fitting import MISMATCH, Fit, Fitter
from subnyq.analysis.gates import with_better_gates
from subnyq.analysis.rivals import judge_crowded
from subnyq.analysis.tones import distances, line_widths
from subnyq.kernels.layout import UNSTEADY, VALID, WEAK, Array

# In line widths.
_SKIRT, _SIDEBAND, _SAME_NODE = 16.0, 3.0, 0.3
# Energy, relative to the tone that is being imitated.
_LESSER, _FAINT = 0.25, 1e-2
# The share of its energy that makes a term a line of its own.
_OWN = 0.7


def clean_up(fitter: Fitter, fit: Fit) -> Fit:
    """Dropping a term raises the noise around it, which can expose the next."""
    while (fewer := with_carriers(fitter.window, fit.tones)) is not None:
        fit = fitter.settle(fewer)
    while True:
        judge_crowded(fitter, fit)
        false = _false_terms(fitter, fit)
        if not false.any():
            return fit
        fit = _without_redundant(fitter, fitter.settle(fit.tones[~false]))
        for tones in with_better_gates(fitter, fit):
            fit = fitter.settle(tones)


def _without_redundant(fitter: Fitter, fit: Fit) -> Fit:
    """Once a term has gone, those that balanced it may do no more than split a line in two."""
    while fitter.budget > 0 and len(fit.tones):
        own = fit.tones["unique"] / fit.tones["floor"]
        if own.min() >= fitter.threshold:
            break
        fewer = fitter.settle(np.delete(fit.tones, np.argmin(own)))
        if fewer.score >= fit.score:
            break
        fit = fewer
    return fit


def _false_terms(fitter: Fitter, fit: Fit) -> Array:
    window, tones = fitter.window, fit.tones
    reason, energy, frequency = tones["reason"], tones["energy"], tones["exponent"].imag
    if len(tones) < 2:
        return np.asarray(reason == WEAK)
    # Row: the tone in question. Column: a stronger one that it may stem from.
    width = line_widths(window, tones)
    share = energy[:, None] / energy
    aliased = distances(window, frequency, frequency, aliased=True) / width
    if fit.clean and not np.any((aliased < _SAME_NODE) & (share < _FAINT)):
        return np.asarray(reason == WEAK)
    apart = distances(window, frequency, frequency) / width
    # The skirt of a line that starts, stops or wanders.
    lesser = np.where(tones["unique"] > _OWN * energy, _FAINT, _LESSER)
    skirt = (reason == UNSTEADY)[:, None] & (aliased < _SKIRT) & (share < lesser[:, None])
    shaky = (not fit.white) & (np.isfinite(tones["pinned"]) | (reason != VALID))
    sideband = shaky[:, None] & (apart < _SIDEBAND) & (share < _FAINT)
    # What lies beside an offset is a trend. It stays, or it would leak into every tone.
    oscillates = np.abs(frequency) > 0.1 * width
    # Branches whose gains or delays are slightly off put images of a tone on its other aliases.
    measured = not window.spec[0]["on_grid"]
    doubted = (reason != VALID)[:, None] & (share < _FAINT)
    image = (
        (aliased < _SAME_NODE)
        & (apart > _SIDEBAND)
        & ((doubted & (measured or not fit.white)) | (measured & (share < MISMATCH)))
    )
    return np.asarray((reason == WEAK) | (((skirt | sideband) & oscillates) | image).any(axis=1))
