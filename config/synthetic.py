"""The made-up signal of the synthetic source: the ``[synthetic]`` table of a settings file."""

from pydantic import Field

from subnyq.config.table import Table


class ToneSettings(Table):
    frequency: float = Field(ge=-1e15, le=1e15)
    amplitude: float = Field(default=1.0, gt=0)
    phase: float = 0.0
    decay: float = 0.0
    drift: float = Field(default=0.0, ge=-1e15, le=1e15)
    """Hz/s."""
    repeat: float | None = Field(default=None, gt=0)
    """The tone starts afresh every so many seconds."""
    label: str = ""


class SyntheticSettings(Table):
    tones: tuple[ToneSettings, ...] = Field(
        default=(
            ToneSettings(frequency=440.0, amplitude=0.5),
            ToneSettings(frequency=17_250.0, amplitude=0.25),
        ),
        max_length=1000,
    )
    noise: float = Field(default=0.001, ge=0)
    """The RMS of the white noise."""
    complex: bool = False
    seed: int = Field(default=0, ge=0)
