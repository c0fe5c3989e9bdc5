"""How to talk to an oscilloscope: the ``[scope]`` table of a settings file."""

import re

from pydantic import Field

from subnyq.config.table import Table

_VISA_RESOURCE = re.compile(r"(TCPIP|USB|GPIB|GPIB-VXI|VXI|PXI|VICP|PRLGX-\w+)\d*::|ASRL.*::|visa://", re.I)


def is_visa_resource(text: str) -> bool:
    return _VISA_RESOURCE.match(text) is not None


class ScopeSettings(Table):
    dialect: str | None = None
    """Found from the instrument's identity where left out."""
    visa: str = "@py"
    """PyVISA's backend: "@py", "@ivi", or the path of a vendor's VISA library."""
    timeout: float = Field(default=5.0, ge=0.05, le=3600)
    """Seconds of silence after which a reply counts as lost."""
    trigger_timeout: float = Field(default=2.0, ge=0)
    """Seconds to wait for a trigger, beyond the record's own length, before reporting or forcing it."""
    force_trigger: bool = False
    fix_modes: bool = False
    """Switch off averaging, high resolution, peak detection and bandwidth limits while running."""
    unchecked: bool = False
    """Only warn of a capture that disagrees with the scope's own settings."""
    adaptive: bool = False
    """In triggered mode, take further shifts until the estimate settles."""
    after_trigger: float | None = None
    """Leave out samples earlier than this many seconds after the trigger. In triggered mode, 0 if unset."""
    captures: int | None = Field(default=None, ge=1)
    """Stop after so many captures. In triggered mode, one capture per branch counts as one."""
