"""One unbroken stretch of a stream: the compiled loop, and the searches between its runs."""

import math
from collections.abc import Iterator

import numpy as np

from subnyq.analysis.estimator import new_fitter
from subnyq.analysis.fitting import Fit
from subnyq.analysis.search import LONG, search, seeds
from subnyq.analysis.subspace import from_gram, from_iteration, heights
from subnyq.analysis.tones import TURN, bin_width, line_widths, new_tones, unfolded_frequency
from subnyq.analysis.tracks import Tracks
from subnyq.analysis.windows import empty_window, scale_for
from subnyq.analysis.workspace import new_hankel
from subnyq.config.scheme import Scheme
from subnyq.engine.options import Options
from subnyq.engine.result import COLUMNS, Estimate, Floats
from subnyq.kernels.layout import Array
from subnyq.kernels.slide import FADED, OUT_OF_RANGE, SEARCH, SLIDE_STATE, SPARE_DIRECTIONS, Stream, slide
from subnyq.kernels.verdict import DRIFT_GAIN, give_reasons

_WINDOWS_PER_CALL = 64
# In `Fitter`'s units of work: the most for one search.
_SEARCH, _SEARCH_PER_SAMPLE, _PASSES_PER_SEARCH = 8e6, 2000, 80
# What a window earns for searches: a tenth of its hop's real time, within these limits.
_EARNED_PER_SECOND, _LEAST_EARNED, _MOST_EARNED, _MOST_EARNED_PER_SAMPLE = 1e8, 3e4, 1.5e6, 2000
# In searches: the most that can be saved up, and what the first window of a stretch may use.
_SAVINGS, _FIRST = 16, 10
_THOROUGH_EVERY = 8
# So many searches in a row that leave more than white noise mean that the signal is like that.
_LASTING_MISFIT = 4
# In bins, and in window lengths.
REACH, _MEMORY = 3.0, 4


class Stretch:
    def __init__(
        self,
        scheme: Scheme,
        window: int,
        hop: int,
        options: Options,
        is_real: bool,
        tracks: Tracks,
        time: float,
    ) -> None:
        self.is_real = is_real
        self._scheme, self._length, self._hop, self._options, self._tracks = (
            scheme,
            window,
            hop,
            options,
            tracks,
        )
        self._window = empty_window(scheme, (window,) * scheme.branches, is_real, options.undamped)
        self._fitter = new_fitter(self._window, options)
        rows = heights(self._window)[0]
        self._hankel = new_hankel(self._window, rows, max(1, rows // 2))
        self._stream = Stream(
            buffer=np.zeros((scheme.branches, 2, window + max(window, 2048))),
            state=np.zeros(1, SLIDE_STATE),
            table=np.empty((_WINDOWS_PER_CALL * self._fitter.capacity, len(COLUMNS))),
            summary=np.empty((_WINDOWS_PER_CALL, 3)),
        )
        self._state = self._stream.state[0]
        self._state["hop"] = hop
        self._allowance = _SEARCH + _SEARCH_PER_SAMPLE * self._fitter.count
        self._savings = math.inf
        most = max(_MOST_EARNED, _MOST_EARNED_PER_SAMPLE * min(hop, window) * scheme.branches)
        self._earned = min(max(_EARNED_PER_SECOND * hop / scheme.branch_rate, _LEAST_EARNED), most)
        self._tones = new_tones(self._window, [])
        self._windows = self._searched_at = self._first_window = self._idle_searches = self._searches = 0
        self._busy, self._misfits = False, 0
        self.restart(time)

    def restart(self, time: float) -> None:
        self._let_go()
        self._start, self._first_window = time, self._windows
        self._state["next"] = self._state["filled"] = 0

    def push(self, block: Array) -> list[Estimate]:
        found: list[Estimate] = []
        buffer, state = self._stream.buffer, self._state
        while block.shape[1]:
            filled, first = int(state["filled"]), int(state["next"])
            if filled + block.shape[1] > buffer.shape[2] and first:
                kept = max(filled - first, 0)
                buffer[:, :, :kept] = buffer[:, :, first : first + kept]
                state["next"], filled = first - (filled - kept), kept
            piece, block = block[:, : buffer.shape[2] - filled], block[:, buffer.shape[2] - filled :]
            state["filled"] = stop = filled + piece.shape[1]
            buffer[:, 0, filled:stop] = piece.real
            if not self.is_real:
                buffer[:, 1, filled:stop] = piece.imag
            while state["next"] + self._length <= stop:
                self._run(found)
        return found

    def _run(self, found: list[Estimate]) -> None:
        fitter, stream = self._fitter, self._stream
        stopped = slide(
            stream, self._window, self._hankel, fitter.model, fitter.normal, fitter.spectrum, self._tones
        )
        if count := int(self._state["windows"]):
            summary = stream.summary[:count].tolist()
            table = stream.table[: int(summary[-1][0])].copy()
            flags = ((), ("click",), ("busy",) * self._busy, ("click",) + ("busy",) * self._busy)
            size = len(self._tones)
            for at, (_, noise, marks) in enumerate(summary):
                found.append(self._emit(table[at * size : (at + 1) * size], noise, flags[int(marks)]))
        if stopped == SEARCH:
            found.append(self._search())
            self._state["next"] += self._hop
        elif stopped == OUT_OF_RANGE and (flag := self._rescale()):
            found.append(self._emit(np.empty((0, len(COLUMNS))), 0.0, (flag,)))
            self._state["next"] += self._hop

    def _emit(self, table: Floats, noise: float, flags: tuple[str, ...]) -> Estimate:
        scheme = self._scheme
        time = self._start + (self._windows - self._first_window) * self._hop * scheme.r / scheme.rate
        self._windows += 1
        span = self._length * scheme.r / scheme.rate
        return Estimate(self._options.in_band(table), scheme, self.is_real, span, noise, time, flags)

    def _rescale(self) -> str | None:
        """Bring the next window into range, or say why it cannot be analysed."""
        first = int(self._state["next"])
        peak = float(np.abs(self._stream.buffer[:, :, first : first + self._length]).max())
        self._let_go()
        if not math.isfinite(peak):
            return "non-finite"
        if peak < 1e-307:
            return "silent"
        self._window.spec["scale"] = scale_for(peak)
        return None

    def _let_go(self) -> None:
        """Keep only the tones' ids, so that the next window is searched from nothing."""
        self._note(self._tones)
        self._tones = self._tones[:0]
        self._cold = True
        state = self._state
        state["slid"], state["known_rank"], state["rest"], state["directions"] = -1, -1, 0, 1

    def _hertz(self, frequency: Array) -> Array:
        return np.asarray(unfolded_frequency(self._window, frequency) * self._scheme.branch_rate / TURN)

    def _note(self, tones: Array) -> None:
        swept = 2 * np.abs(tones["chirp"]) * self._length
        reaches = (REACH - 1) * bin_width(self._window) + line_widths(self._window, tones) + swept
        hertz = self._scheme.branch_rate / TURN
        self._tracks.note(tones["track"], self._hertz(tones["exponent"].imag), reaches * hertz, self._windows)

    def _search(self) -> Estimate:
        fitter, state = self._fitter, self._state
        # With many tones a window costs more, and so must a search that is to get anywhere.
        one_pass = fitter.pass_cost(fitter.max_tones // 2 if self._cold else len(self._tones))
        allowance = self._allowance + _PASSES_PER_SEARCH * one_pass
        earned = (self._earned + one_pass / 2) * (self._windows - self._searched_at)
        self._savings, self._searched_at = min(self._savings + earned, _SAVINGS * allowance), self._windows
        fitter.budget = granted = min(self._savings, allowance * (_FIRST if self._cold else 1))
        before = self._tones.copy()
        if not self._cold:
            self._tracks.forget_before(self._windows - _MEMORY * max(1, self._length // self._hop))
        self._note(before)
        thorough = self._cold or (
            self._savings > _SAVINGS / 2 * allowance and self._searches % _THOROUGH_EVERY == 0
        )
        self._searches += 1
        fitter.exacting = thorough or self._misfits < _LASTING_MISFIT
        fit = search(fitter, self._scheme, self._options, () if self._cold else self._starts(), thorough)
        self._savings -= granted - fitter.budget
        self._misfits = 0 if fit.white else self._misfits + 1

        tones = fit.tones
        tones["track"] = self._tracks.match(self._hertz(tones["exponent"].imag), tones["energy"])
        unchanged = sorted(tones["track"]) == sorted(before["track"])
        if unchanged and fit.white and not len(fit.lines):
            self._keep_proofs(before, tones)
        self._idle_searches = self._idle_searches + 1 if unchanged else 0
        self._tones, self._cold, self._busy = tones, False, fit.busy
        # Searches come often while they change something, and never so seldom that a new tone waits long.
        state["rest"] = self._length // (
            self._hop * (8 if self._idle_searches < 3 and self._savings > 0 else 2)
        )
        state["urgent_allowed"] = not np.any(
            (tones["energy"] < FADED * fitter.threshold * tones["floor"])
            | (tones["drifts"] & (tones["drift_gain"] < DRIFT_GAIN))
        )
        nodes = len(tones) * (2 if self.is_real else 1)
        state["directions"] = min(nodes + SPARE_DIRECTIONS, len(self._hankel.values))
        state["known_rank"] = max(nodes, int(state["rank"]))
        flags = ("click",) * fit.click + ("busy",) * self._busy
        return self._emit(fitter.table(fit), fitter.noise(fit.cost), flags)

    def _keep_proofs(self, before: Array, tones: Array) -> None:
        """A tone followed into a collision keeps the alias that it was proved to have outside it."""
        margins = dict(zip(before["track"].tolist(), before["margin"].tolist(), strict=True))
        for i in np.flatnonzero(tones["crowded"] & (tones["margin"] > -3)):
            tones["margin"][i] = max(tones["margin"][i], margins[tones["track"][i]])
        give_reasons(self._window, self._fitter.normal, tones)

    def _starts(self) -> Iterator[Fit]:
        """The tones as they were, then those of the tracked subspace."""
        fitter, hankel = self._fitter, self._hankel
        rank, directions = int(self._state["rank"]), int(self._state["directions"])
        yield fitter.settle(self._tones, linear=False)
        if self._length > LONG:
            return
        subspace = from_iteration(self._window, hankel, rank, directions) or from_gram(self._window, hankel)
        fitter.budget -= 300_000
        yield fitter.settle(seeds(self._window, subspace, self._options, fitter.max_tones))
