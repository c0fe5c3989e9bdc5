"""An oscilloscope that takes whole, checked captures and is left as it was found."""

import logging
import math
import re
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

from subnyq import system
from subnyq.config.errors import InputError, RunError
from subnyq.config.scope import ScopeSettings
from subnyq.drivers.scope.checks import disagreements
from subnyq.drivers.scope.dialects import detect_dialect, dialect_of, named_dialect
from subnyq.drivers.scope.dialects.base import Dialect
from subnyq.drivers.scope.link import Link
from subnyq.drivers.scope.replies import ScopeFault, Waveform, bad_reply, mismatch
from subnyq.drivers.scope.transcript import Transcript

log = logging.getLogger(__name__)

_FIRST_CONTACT = 2.0
# Just after arming, the status can still be the previous capture's "stopped".
_STALE_STATUS = 0.25
_CHECK_SETTINGS_EVERY = 1.0
_FORCE_AGAIN = 2.0
_CLOSE_WITHIN = 1.4
_FINISH_READING_WITHIN = 0.3
_REMEDIES = {
    "disconnected": "check the cable, and that no other program holds the scope",
    "mismatch": "try 'subnyq check-scope'; if it finds the samples right, add --unchecked",
    "record too long": "then start again",
    "trigger jitter": "trigger on a steeper edge, lower --r, or use --mode channels",
}


@dataclass(frozen=True)
class Capture:
    waveforms: list[Waveform]
    """One per channel, all of one length and rate."""
    time: float
    """When the record began, by `system.monotonic`, as well as the host can tell."""
    disagreements: tuple[str, ...] = ()
    """With the scope's own settings. Such a capture is refused unless the settings say `unchecked`."""

    @property
    def rate(self) -> float:
        return self.waveforms[0].rate

    @property
    def length(self) -> int:
        return len(self.waveforms[0].codes)


class Oscilloscope:
    """One thread captures; any thread may `close`."""

    dialect: Dialect

    def __init__(
        self,
        resource: str,
        settings: ScopeSettings,
        channels: Sequence[str | int] | None = (0,),
        rate: float | None = None,
        transcript: Transcript | None = None,
    ) -> None:
        """With `channels` None, take those that are switched on, or all if fewer than two are."""
        self.settings = settings
        self.channels = [channel_number(channel) for channel in channels or ()]
        if len(set(self.channels)) < len(self.channels):
            raise InputError("a channel is named twice: give each --channel once")
        self.on_no_trigger: Callable[[], None] = lambda: None
        """Called once in a wait, where the trigger is overdue and is not, or cannot be, forced."""
        self._named = named_dialect(settings.dialect) if settings.dialect else None
        self._wanted_rate = rate
        self._said: set[str] = set()
        self._ready = self._closed = False
        self._checked = self._record_seconds = 0.0
        self._lock = threading.Lock()
        self.link = Link(resource, settings.visa, settings.timeout, transcript)
        try:
            self._make_contact()
        except BaseException:
            self.close()
            raise

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"CH{channel}" for channel in self.channels)

    def capture(self, delay: float | None = None) -> Capture:
        """Arm, wait and read every channel. After a `ScopeFault`, the next call starts afresh."""
        with self._lock:
            ready, self._ready = self._ready, False
            if not ready:
                self._connect()
            elif system.monotonic() > self._checked + _CHECK_SETTINGS_EVERY:
                self._check_filters()
            if delay is not None:
                self.dialect.set_delay(delay)
            stopped = self._acquire()
            waveforms, doubts = self._read()
            self._ready = True
        if doubts and not self.settings.unchecked:
            raise mismatch(doubts[0])
        for doubt in doubts:
            self.say_once(doubt)
        self._record_seconds = len(waveforms[0].codes) / waveforms[0].rate
        return Capture(waveforms, stopped - self._record_seconds, tuple(doubts))

    def is_hopeless(self, fault: ScopeFault) -> bool:
        """Whether a first capture that failed so needs no second try."""
        speaks_another = dialect_of(self.link.identity) is not None and self._blames_dialect(fault)
        return speaks_another or fault.cause == "record too long"

    def give_up(self, fault: ScopeFault) -> InputError | RunError:
        """The error that ends a run in which no capture has succeeded."""
        if self._blames_dialect(fault):
            known = dialect_of(self.link.identity)
            remedy = f"leave out --dialect, since it speaks {known.name}" if known else "try another"
            return InputError(
                f"the {self.dialect.model} fails in the {self.dialect.name} dialect ({fault}): {remedy}"
            )
        remedy = _REMEDIES.get(fault.cause, "'subnyq check-scope' saves the exchange for a bug report")
        return RunError(f"no capture from {self.link.resource} succeeds ({fault}): {remedy}")

    def close(self) -> None:
        """Put back what was changed. This returns promptly even if the scope has gone silent."""
        if self._closed:
            return
        self._closed = True
        self.link.cancel.set()
        restored = threading.Event()
        closer = threading.Thread(target=self._restore, args=(restored,), daemon=True)
        closer.start()
        closer.join(_CLOSE_WITHIN)
        if not restored.is_set() and self.dialect.found:
            commands = "; ".join(self.dialect.command(*item) for item in reversed(self.dialect.found.items()))
            log.warning(
                "the scope did not answer, so these settings may not have been restored: %s", commands
            )

    def _blames_dialect(self, fault: ScopeFault) -> bool:
        guessed = self._named not in (None, dialect_of(self.link.identity))
        return guessed and fault.cause not in ("disconnected", "trigger jitter")

    def _restore(self, restored: threading.Event) -> None:
        if not hasattr(self, "dialect"):
            restored.set()
            self.link.close()
            return
        if not self._lock.acquire(timeout=_FINISH_READING_WITHIN):
            self.link.interrupt()
            self._lock.acquire()
        # The lock stays held, so nothing can change the scope again.
        self.link.cancel = threading.Event()
        for attempt in range(3):
            with suppress(ScopeFault):
                if attempt or not self.link.in_step:
                    self.link.connect(at_once=True)
                self.dialect.restore()
                restored.set()
                break
        self.link.close()

    def _make_contact(self) -> None:
        deadline, failures = system.monotonic() + _FIRST_CONTACT, 0
        while not self._ready:
            try:
                self._connect()
                self._ready = True
            except ScopeFault as fault:
                if hasattr(self, "dialect"):
                    if (failures := failures + 1) == 2 or self.is_hopeless(fault):
                        raise self.give_up(fault) from fault
                elif system.monotonic() > deadline:
                    raise RunError(
                        f"cannot use {self.link.resource} ({fault}): check the address and port, and that "
                        "no other program holds the scope"
                    ) from fault
                time.sleep(0.1)
        log.info("%s, in the %s dialect", self.link.identity, self.dialect.name)

    def _connect(self) -> None:
        self.link.connect()
        if not hasattr(self, "dialect"):
            self.dialect = (self._named or detect_dialect(self.link.identity))(self.link)
        self.dialect.note_run_state()
        self.channels = self.channels or self.dialect.channels_in_use()
        last, count = max(self.channels), self.dialect.channel_count()
        # An option can add channels to those in the model's number.
        if last > count and self.dialect.setting(self.dialect.display.format(last)) is None:
            raise InputError(
                f"the {self.dialect.model} has no CH{last}: give --channel a name from "
                f"CH1 to CH{count}, or an index from 0 to {count - 1}"
            )
        self.dialect.prepare(self.channels)
        self._check_filters()
        self.rate = self._sample_rate()
        if self._wanted_rate:
            self._steer_rate(self._wanted_rate)
        for message in self.dialect.errors():
            self.say_once(f"the scope's error queue held: {message}")
        self.link.check_in_step()

    def _sample_rate(self) -> float:
        if (rate := self.dialect.sample_rate()) <= 0:
            raise bad_reply("a sample rate", rate)
        return rate

    def _steer_rate(self, wanted: float) -> None:
        if not math.isclose(self.rate, wanted, rel_tol=1e-6):
            self.dialect.set_rate(wanted, self.rate)
            self.dialect.arm()  # A stopped scope reports the rate of its last record.
            self.rate = self._sample_rate()
        if not math.isclose(self.rate, wanted, rel_tol=1e-6):
            self.say_once(
                f"the scope samples at {self.rate:g} Hz, not the {wanted:g} asked for: "
                "set a fixed memory depth that allows it"
            )

    def _check_filters(self) -> None:
        for header, active in self.dialect.active_filters(self.channels).items():
            if self.settings.fix_modes:
                self.dialect.change(header, active.off)
                self.say_once(f"switched off {active.name} ({header}) until the end of the run")
            elif active.certain:
                self.say_once(
                    f"the scope is set to {active.name} ({header}), which distorts or removes tones: "
                    "switch it off, or add --fix-modes"
                )
        self._checked = system.monotonic()

    def _acquire(self) -> float:
        """Take one record, and tell when it was complete."""
        self.dialect.arm()
        armed = system.monotonic()
        # A scope that seems stopped all along has triggered before the first look.
        asked = armed
        while self.dialect.is_stopped():
            if asked > armed + _STALE_STATUS:
                return armed
            self.link.pause(0.005)
            asked = system.monotonic()
        patience = self.settings.trigger_timeout + self._record_seconds
        forced = reported = False
        while not self.dialect.is_stopped():
            if (waited := system.monotonic() - armed) > patience:
                if not reported and (forced or not self.settings.force_trigger):
                    remedy = "" if forced else ", or add --force-trigger"
                    self.say_once(f"no trigger is coming: check the trigger's source and level{remedy}")
                    self.on_no_trigger()
                    reported = True
                if self.settings.force_trigger:
                    self.say_once("no trigger came, so captures are being forced")
                    self.link.write(self.dialect.force_command)
                    # Again later: a scope ignores the command while it fills its pre-trigger memory.
                    forced, patience = True, waited + max(_FORCE_AGAIN, 2 * self._record_seconds)
            self.link.pause(min(0.05, 0.002 + waited / 10))
        return system.monotonic()

    def _read(self) -> tuple[list[Waveform], list[str]]:
        """Each channel's record, and how they disagree with the scope's settings."""
        self.rate, horizontal = self._sample_rate(), self.dialect.horizontal()
        waveforms: list[Waveform] = []
        doubts: list[str] = []
        for channel in self.channels:
            waveforms.append(self.dialect.read(channel).at_rate(self.rate))
            doubts += disagreements(
                waveforms[-1], channel, self.rate, horizontal, self.dialect.vertical(channel)
            )
        if self._sample_rate() != self.rate:
            raise ScopeFault("restarted", "the timebase changed while the record was read")
        if not self.dialect.is_stopped():
            raise ScopeFault("restarted", "the scope began a new record while this one was read")
        self.link.check_in_step()
        if len({(len(waveform.codes), waveform.rate) for waveform in waveforms}) > 1:
            raise ScopeFault("bad reply", "the channels differ in length or sample rate")
        return waveforms, list(dict.fromkeys(doubts))

    def say_once(self, message: str, level: int = logging.WARNING) -> None:
        if message not in self._said and len(self._said) < 1000:
            self._said.add(message)
            log.log(level, "%s", message)


def channel_number(channel: str | int) -> int:
    """The number on the front panel, from a name such as CH2, or from an index counted from 0."""
    match = re.fullmatch(r"(C|CH|CHAN|CHANNEL)? ?(\d{1,2})", str(channel).strip(), re.I | re.A)
    number = int(match[2]) + (not match[1]) if match else 0
    if number < 1:
        raise InputError(f"a scope has no channel {channel!r}: give a name such as CH1, or an index from 0")
    return number
