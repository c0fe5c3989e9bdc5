"""`subnyq bench`."""

import csv
import json
import sys
from typing import TYPE_CHECKING, Annotated, Any

import typer

from subnyq.cli.options import ANALYSIS, INPUT, SCHEME, Flags, say, settings_from, with_flags
from subnyq.config.errors import InputError

if TYPE_CHECKING:
    from subnyq.stream.headroom import Timing

_MOST_SECONDS = 600
_INPUT = tuple(name for name in INPUT if name not in ("speed", "name", "duration"))


@with_flags("settings", *_INPUT, *SCHEME, *ANALYSIS, "max_delay", "format")
def command(
    flags: Flags,
    source: Annotated[
        str | None,
        typer.Argument(metavar="SETTINGS", help="A .toml settings file, preset:NAME, or a recording."),
    ] = None,
    seconds: Annotated[
        float, typer.Option("--seconds", "--duration", metavar="SECONDS", help="How long to measure.")
    ] = 3.0,
) -> None:
    """Tell whether this machine keeps up with given settings: headroom, latency and memory.

    No device is opened. The signal is the settings' recording, their [synthetic] table, or 8 steady tones.
    The same settings are then timed on tones that keep changing, which is the hard case.
    """
    from subnyq.config.settings import is_settings_file
    from subnyq.engine.options import Options
    from subnyq.stream.headroom import judge, measure
    from subnyq.stream.loading import load_kernels
    from subnyq.stream.rehearsal import rehearse, with_changing_tones

    if not 0 < seconds <= _MOST_SECONDS:
        raise InputError(f"--seconds must be above 0 and at most {_MOST_SECONDS}, not {seconds:g}")
    if source is not None and is_settings_file(source) and "settings" not in flags:
        flags, source = flags | {"settings": source}, None  # here the file need not name a source
    settings = settings_from(flags, source)
    Options(**settings.analysis.options())
    with rehearse(settings) as rehearsal:
        load_kernels()
        say(f"measuring for {seconds:g} s")
        timing, changing = measure(rehearsal, settings, seconds / 2), None
        if timing.hop is not None:
            hard = with_changing_tones(rehearsal, timing.scheme, timing.window, timing.is_complex)
            sized = settings.analysis.model_copy(update={"window": timing.window, "hop": timing.hop})
            changing = measure(hard, settings.model_copy(update={"analysis": sized}), seconds / 2)
    verdict, advice = judge(timing, settings.analysis.max_delay, changing)
    if settings.output.format == "table":
        _show_table(timing, changing, f"{rehearsal.signal}, at {rehearsal.info.rate:.10g} Hz", advice)
        return
    row: dict[str, Any] = {"verdict": verdict, "rate": rehearsal.info.rate, "r": timing.scheme.r}
    row |= {"branches": timing.scheme.branches}
    row |= {
        key: value for key, value in vars(timing).items() if key not in ("scheme", "latency", "is_complex")
    }
    row |= {f"latency_{key}": value for key, value in timing.latency.items()} | {"advice": advice}
    row |= {
        "changing_per_window": changing and changing.per_window,
        "changing_headroom": changing and changing.headroom,
        "changing_latency_p99": changing and changing.latency["p99"],
    }
    if settings.output.format == "jsonl":
        print(json.dumps({"type": "bench", **row}))
    else:
        csv.writer(sys.stdout, lineterminator="\n").writerows([row, row.values()])


def _times(timing: "Timing") -> str:
    return f"{float(f'{timing.headroom:.3g}'):,g} times real time"


def _show_table(timing: "Timing", changing: "Timing | None", signal: str, advice: str) -> None:
    from subnyq.outputs.text import count, printable, quantity

    unit = "capture" if timing.hop is None else "window"
    sizes = f"captures of {timing.window} samples per branch"
    if timing.hop is not None:
        sizes = f"window {timing.window}, hop {timing.hop}; {count(timing.streams, 'stream')}"
    each, first = (quantity(value, "s") for value in (timing.per_window, timing.first_window))
    facts = {
        "Signal": printable(signal),
        "Settings": f"{timing.scheme}; {sizes}",
        "Work": f"{each} a {unit}, over {count(timing.windows, 'window')}; {first} for the first",
        "Headroom": timing.headroom and f"{_times(timing)}, on one core",
        "Latency": ", ".join(f"{name} {quantity(value, 's')}" for name, value in timing.latency.items()),
        "Changing": changing
        and f"with 8 tones that are struck, glide and decay: {quantity(changing.per_window, 's')} a window, "
        f"{_times(changing)}, p99 latency {quantity(changing.latency['p99'], 's')}",
        "Memory": f"{timing.memory / 1e6:.0f} MB at the peak, in the processing stage",
        "Degraded": timing.busy_windows and f"{count(timing.busy_windows, 'window')} flagged busy",
    }
    for label, text in facts.items():
        if text:
            print(f"{label:10}{text}")
    print(f"\n{advice}")
