"""One module per SCPI dialect. A module here that subclasses `Dialect` needs no registering."""

import pkgutil
import re
from importlib import import_module

from subnyq.config.errors import InputError
from subnyq.drivers.scope.dialects.base import Dialect


def known_dialects() -> dict[str, type[Dialect]]:
    for module in pkgutil.iter_modules(__path__):
        import_module(f"{__name__}.{module.name}")
    kinds = Dialect.__subclasses__()
    for kind in kinds:
        kinds.extend(kind.__subclasses__())
    return dict(sorted((kind.name, kind) for kind in kinds if "name" in vars(kind)))


def named_dialect(name: str) -> type[Dialect]:
    dialects = known_dialects()
    if name.lower() not in dialects:
        raise InputError(f"there is no dialect {name!r}: choose from {', '.join(dialects)}")
    return dialects[name.lower()]


def dialect_of(identity: str) -> type[Dialect] | None:
    """The dialect that a model is known to speak. Others of its maker's may speak another."""
    return next((each for each in known_dialects().values() if re.match(each.identity, identity, re.I)), None)


def detect_dialect(identity: str) -> type[Dialect]:
    if dialect := dialect_of(identity):
        return dialect
    model = " ".join(part.strip() for part in identity.split(",")[:2])
    raise InputError(
        f"the {model} is not known to speak any of the dialects {', '.join(known_dialects())}: if you "
        "think that it does, name one with --dialect, and try it with 'subnyq check-scope'"
    )
