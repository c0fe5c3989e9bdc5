"""A stream's present state in words, as both the terminal and the page show it."""

import math
import time
from dataclasses import dataclass

from subnyq.engine.result import Estimate
from subnyq.outputs.status import Event, StreamStatus
from subnyq.outputs.text import count, describe, printable, quantity
from subnyq.outputs.truth import pair_with_truth
from subnyq.reports.quality import quality_factor
from subnyq.reports.types import GapReport, TrueTone, Truth

TITLES = (
    "track",
    "frequency",
    "truth",
    "off by",
    "drift",
    "decay (1/s)",
    "Q",
    "amplitude",
    "what it is",
    "valid",
)
_STATES = {
    "running": ("running", "good"),
    "waiting": ("waiting for samples", "warn"),
    "stalled": ("STALLED: no samples arrive", "bad"),
    "disconnected": ("DISCONNECTED: no reports arrive", "bad"),
    "ended": ("ended", "warn"),
}


@dataclass(frozen=True)
class ToneRow:
    cells: dict[str, str]
    """Text by column title."""
    frequency: float
    amplitude: float
    valid: bool
    track: int | None
    """None for a true tone that was not found."""


def tone_rows(found: Estimate, unit: str, truth: Truth | None) -> list[ToneRow]:
    """By rising frequency, with the true tones that were missed in their places."""
    paired, missed = pair_with_truth(found, truth) if truth else ([None] * len(found), [])
    rows = []
    for tone, q, q_std, true in zip(found.tones(), *quality_factor(found.table), paired, strict=True):
        cells = {
            "track": str(tone["track"]),
            "frequency": quantity(tone["frequency"], "Hz", tone["frequency_std"], digits=9),
            "drift": quantity(tone["drift"], "Hz", digits=2) + "/s" if tone["drift"] else "",
            "decay (1/s)": quantity(tone["decay"], "", tone["decay_std"]),
            "Q": quantity(q, "", q_std) if tone["valid"] and math.isfinite(q) else "",
            "amplitude": quantity(tone["amplitude"], unit, tone["amplitude_std"]),
            "valid": "yes" if tone["valid"] else f"no, {tone['reason']}",
        }
        if true:
            cells |= _true_cells(true, tone["frequency_std"])
            cells["off by"] = quantity(tone["frequency"] - true.frequency, "Hz", digits=2)
        rows.append(ToneRow(cells, tone["frequency"], tone["amplitude"], tone["valid"], tone["track"]))
    for true in missed:
        cells = {"valid": "not found", **_true_cells(true, 0.0)}
        rows.append(ToneRow(cells, true.frequency, true.amplitude, False, None))
    return sorted(rows, key=lambda row: row.frequency)


def _true_cells(true: TrueTone, error: float) -> dict[str, str]:
    """The true frequency gets as many digits as the estimate beside it."""
    text = quantity(true.frequency, "Hz", error, digits=7).partition(" ± ")[0]
    return {"truth": text, "what it is": printable(true.label)}


def state_words(stream: StreamStatus, now: float) -> tuple[str, str]:
    """The state, and how it should look: "good", "warn" or "bad"."""
    words, look = _STATES.get(stream.state, (printable(stream.state), "warn"))
    # A long window or a rare trigger also leaves old tones on show.
    if stream.estimate is not None and stream.state != "ended" and (age := now - stream.estimated) >= 3:
        words += f", last estimate {age:,.0f} s ago"
    return words, look


def event_words(event: Event) -> tuple[str, str, str]:
    """When it happened, what happened, and how that should look."""
    report = event.report
    when = f"{time.strftime('%b %d %H:%M:%S', time.localtime(event.arrived))}  t = {report.time:,.2f} s"
    what = describe(report) + (f", in {event.times:,} gaps up to here" if event.times > 1 else "")
    return when, what, "warn" if isinstance(report, GapReport) else "bad" if report.active else "good"


def watch_items(stream: StreamStatus) -> list[tuple[str, str, str]]:
    """The name, reading and look of each watched tone."""
    items = []
    for watch in stream.watches.values():
        text = "no tone"
        if watch.frequency is not None:
            text = quantity(watch.frequency, "Hz", watch.frequency_std or 0.0, digits=9)
        # The Q of a tone that is watched for its frequency alone would only flicker beside it.
        if watch.q is not None and (not watch.limits or any(each.kind == "low-q" for each in watch.alarms)):
            text += f"   Q {quantity(watch.q, '', watch.q_std or 0.0)}"
        alarmed = any(alarm.active for alarm in watch.alarms)
        look = "bad" if alarmed else "" if watch.frequency is None else "good"
        items.append((printable(watch.name), text, look))
    return items


def window_words(found: Estimate) -> str:
    return f"t = {found.time:,.2f} s   {found.scheme}   window {quantity(found.span, 's')}"


def health_items(stream: StreamStatus) -> list[tuple[str, str, str]]:
    """The name, text and look of each figure."""
    health = stream.health
    lost = count(health.lost, "sample") + (f" in {count(health.gaps, 'gap')}" if health.gaps else "")
    items = [
        ("level", f"{quantity(health.level, health.unit)} rms", ""),
        ("clipping", "YES" if health.clipping else "no", "bad" if health.clipping else ""),
        (
            "load",
            f"{health.load:.1%}",
            "bad" if health.load >= 0.95 else "warn" if health.load >= 0.7 else "",
        ),
        ("delay", quantity(health.delay, "s", digits=2), "warn" if health.delay >= 1 else ""),
        ("lost", lost, "warn" if health.lost or health.gaps else ""),
    ]
    if health.rejected:
        items.append(("rejected", count(health.rejected, "message"), "warn"))
    return items


def flag_words(stream: StreamStatus) -> str:
    """What was wrong with the latest window."""
    return "" if stream.estimate is None else printable(", ".join(stream.estimate.flags))
