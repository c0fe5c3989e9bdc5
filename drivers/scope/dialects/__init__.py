"""One module per SCPI dialect. A module here that subclasses `Dialect` needs no registering."""

import pkgutil
import re
from importlib import import_module

from subnyq.config.errors import InputError
from subnyq.drivers.scope.dialects.base import Dialect


def known_dialects() -> dict[str, type[Dialect]]:
    for module in pkgutil.iter_modules(__path__):
        import_module(f"{__name__}.{module.name}")
    return {dialect.name: dialect for dialect in sorted(Dialect.__subclasses__(), key=lambda d: d.name)}


def named_dialect(name: str) -> type[Dialect]:
    dialects = known_dialects()
    if name.lower() not in dialects:
        raise InputError(f"there is no dialect {name!r}: choose from {', '.join(dialects)}")
    return dialects[name.lower()]


def detect_dialect(identity: str) -> type[Dialect]:
    dialects = known_dialects()
    for dialect in dialects.values():
        if re.match(dialect.identity, identity, re.I):
            return dialect
    raise InputError(
        f"{identity!r} is not a known oscilloscope: if it speaks one of {', '.join(dialects)}, "
        "name that with --dialect"
    )
