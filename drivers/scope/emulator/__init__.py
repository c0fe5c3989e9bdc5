"""An oscilloscope emulator on loopback. It shares no scaling or framing code with the drivers."""

from collections.abc import Sequence

from subnyq.config.errors import InputError
from subnyq.drivers.scope.emulator import keysight, rigol, rohde_schwarz, siglent, siglent_legacy, tektronix
from subnyq.drivers.scope.emulator.bench import Bench, Tone
from subnyq.drivers.scope.emulator.scope import EmulatedScope
from subnyq.drivers.scope.emulator.server import FAULTS, EmulatorServer

__all__ = ["FAULTS", "MODELS", "Bench", "Tone", "serve"]

MODELS: dict[str, type[EmulatedScope]] = {
    "rigol": rigol.Ds1000z,
    "rigol-mso5000": rigol.Mso5000,
    "rigol-dho": rigol.Dho800,
    "keysight": keysight.InfiniiVision,
    "tektronix": tektronix.Mdo3000,
    "tektronix-tbs": tektronix.Tbs2000,
    "siglent": siglent.Sds2000xPlus,
    "siglent-hd": siglent.Sds2000xHd,
    "siglent-legacy": siglent_legacy.Sds1000xE,
    "rohde-schwarz": rohde_schwarz.Rtb2000,
}


def serve(
    model: str,
    bench: Bench,
    rate: float,
    points: int | None = None,
    port: int | None = 0,
    faults: Sequence[str] = (),
    every: int = 5,
) -> EmulatorServer:
    """Listen on `port`: 0 is any free one, and None the family's own. Use the result in a ``with``."""
    if model not in MODELS:
        raise InputError(f"there is no model {model!r}: choose from {', '.join(MODELS)}")
    if unknown := set(faults) - set(FAULTS):
        raise InputError(f"there is no fault {min(unknown)!r}: choose from {', '.join(FAULTS)}")
    port = MODELS[model].port if port is None else port
    try:
        return EmulatorServer(MODELS[model](bench, rate, points), port, faults, every)
    except OSError as error:
        raise InputError(f"cannot listen on port {port} ({error.strerror}): choose another --port") from error
