"""`subnyq check-scope`."""

import math
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from subnyq import system
from subnyq.cli.options import Flags, say, settings_from, with_flags
from subnyq.config.errors import InputError, RunError

if TYPE_CHECKING:
    from subnyq.config.settings import Settings
    from subnyq.drivers.scope.probe_check import Finding
    from subnyq.drivers.scope.transcript import Transcript

_VERDICTS = {True: "ok", False: "FAILED", None: "-"}


@with_flags("channel", "overwrite", "settings", "dialect", "visa", "timeout", "trigger_timeout", "fix_modes")
def command(
    resource: Annotated[str, typer.Argument(metavar="RESOURCE", help="The scope's VISA resource.")],
    frequency: Annotated[float, typer.Option(metavar="HZ", help="The signal's nominal frequency.")] = 1000.0,
    volts: Annotated[
        float | None, typer.Option("--volts", metavar="VOLTS", help="Its nominal level, peak to peak.")
    ] = None,
    output: Annotated[Path, typer.Option(metavar="FILE", help="Where to save the transcript.")] = Path(
        "scope-check.jsonl"
    ),
    *,
    flags: Flags,
) -> None:
    """Check an oscilloscope's driver against the scope's own probe-compensation signal.

    Connect a probe to the compensation terminal, press Auto, and set a memory depth of about 10,000 points.
    The whole exchange is saved, without the scope's serial number or address.
    """
    from importlib.metadata import version

    from subnyq.drivers.scope.transcript import Transcript
    from subnyq.outputs.text import printable

    settings = settings_from(flags, resource)
    if not all(0 < value < math.inf for value in (frequency, 1 if volts is None else volts)):
        raise InputError("--frequency and --volts must be above 0")
    if output.exists() and not settings.output.overwrite:
        raise InputError(f"{output} exists: choose another --output, or pass --overwrite")
    if output.is_dir() or not system.can_write_in(output.parent):
        raise InputError(f"cannot write {output}: give --output a file in a folder that you can write to")
    transcript, findings = Transcript(), []
    try:
        for finding in _findings(settings, transcript, frequency, volts):
            findings.append(finding)
            line = f"{finding.check:16}  {_VERDICTS[finding.passed]:6}  {finding.detail}"
            print(printable(transcript.anonymous(line)), flush=True)
    finally:
        if any(each.reply for each in transcript.exchanges):
            heading = {
                "subnyq": version("subnyq"),
                "channel": settings.input.channel,
                "dialect": settings.scope.dialect,
                "frequency": frequency,
                "volts": volts,
                "findings": findings,
            }
            transcript.save(output, heading)
            say(f"saved the exchange to {output}")
    if failed := [finding.check for finding in findings if finding.passed is False]:
        raise RunError(
            f"failed: {', '.join(failed)}; if the set-up is right, send {output} with a bug report"
        )


def _findings(
    settings: "Settings", transcript: "Transcript", frequency: float, volts: float | None
) -> "Iterator[Finding]":
    from subnyq.drivers.scope.instrument import Oscilloscope
    from subnyq.drivers.scope.probe_check import Finding, check_probe_signal
    from subnyq.drivers.scope.replies import ScopeFault

    def no_trigger() -> None:
        raise RunError("the scope does not trigger: connect the probe to its terminal, and press Auto")

    if len(channels := settings.input.channel or (0,)) > 1:
        raise InputError("one channel is checked at a time: give one --channel")
    unchecked = settings.scope.model_copy(update={"unchecked": True, "force_trigger": False})
    with closing(Oscilloscope(settings.source or "", unchecked, channels, transcript=transcript)) as scope:
        scope.on_no_trigger = no_trigger
        yield Finding("dialect", True, f"{scope.dialect.name}, for {scope.link.identity}")
        try:
            yield from check_probe_signal(scope, frequency, volts)
        except ScopeFault as fault:
            yield Finding("capture", False, str(fault))
