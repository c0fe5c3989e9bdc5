"""From the settings to a scheme and branches, for any source of plain samples."""

import logging
from collections.abc import Callable, Sequence

from subnyq.analysis.choice import choose_for_span, choose_for_stream
from subnyq.config.calibration import delay_scheme, load_calibration
from subnyq.config.errors import InputError
from subnyq.config.scheme import Scheme
from subnyq.config.settings import Settings
from subnyq.drivers.base import SignalInfo, SignalSource
from subnyq.drivers.branching import Branched, separate_channels

log = logging.getLogger(__name__)


def channels_wanted(settings: Settings) -> Sequence[str | int] | None:
    """The channels as given, or in channels mode one for each delay or shift."""
    given, wanted = settings.input, settings.scheme
    if given.channel or settings.mode != "channels":
        return given.channel
    if given.calibration:
        names = load_calibration(given.calibration).channels
        return names if all(map(str.isdecimal, names)) else range(len(names))
    return range(len(given.delays or wanted.shifts or ()) or wanted.branches or 2)


def cut_into_branches(
    source: SignalSource,
    settings: Settings,
    whole: int | None = None,
    warn: Callable[[str], None] = log.warning,
) -> list[Branched]:
    """A stream per channel, or in channels mode one stream. `whole` is the length of a span analysed as one."""
    given, wanted, info = settings.input, settings.scheme, source.info
    if settings.mode != "channels":
        if given.calibration or given.delays:
            raise InputError(
                f"delays and calibrations are for channels mode: leave out --mode {settings.mode}"
            )
        scheme = choose_scheme(info, settings, whole)
        return [Branched(channel, scheme, settings.mode) for channel in separate_channels(source)]
    if given.calibration:
        calibration = load_calibration(given.calibration).select(info.channels)
        scheme = delay_scheme(info.rate, calibration.delays, wanted.r)
        return [Branched(source, scheme, "channels", calibration.correct)]
    if given.delays:
        scheme = delay_scheme(info.rate, given.delays, wanted.r)
    elif wanted.r is not None and (wanted.shifts is not None or wanted.rho is not None):
        count = wanted.branches or len(wanted.shifts or info.channels)
        scheme = Scheme(info.rate * wanted.r, wanted.r, wanted.rho, count, wanted.shifts)
    else:
        raise InputError(
            "channels mode needs the channels' delays: give --calibration, --delay, or --r with --shifts"
        )
    branched = Branched(source, scheme, "channels")
    warn("no calibration: errors in the delays and gains can show as false tones")
    return [branched]


def choose_scheme(info: SignalInfo, settings: Settings, whole: int | None = None) -> Scheme:
    """The scheme that decimates one channel. What the user left out is chosen."""
    wanted, analysis = settings.scheme, settings.analysis
    if wanted.shifts:
        if wanted.r is None:
            raise InputError("shifts mean nothing without the downsampling factor: give --r too")
        return Scheme(info.rate, wanted.r, wanted.rho, wanted.branches, wanted.shifts)
    if whole is not None:
        return choose_for_span(info.rate, whole, wanted.r, wanted.rho, wanted.branches)
    return choose_for_stream(
        info.rate, wanted.r, wanted.rho, wanted.branches, analysis.window, analysis.hop, info.length
    )[0]
