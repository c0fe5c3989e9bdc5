"""Choose a sound input by index or name, and know the same one again after it was lost."""

import re
from pathlib import Path
from typing import Any

from subnyq.config.errors import InputError

Device = dict[str, Any]

# ALSA numbers a card anew when it is plugged in again.
_CARD_NUMBER = re.compile(r"\(hw:(\d+),")
_SYSFS = Path("/sys/class/sound")


def find_device(devices: list[Device], wanted: int | str | None) -> Device:
    if not devices:
        raise InputError("there is no sound input: connect one, or try 'subnyq demo'")
    if wanted is None:
        return next((device for device in devices if device["default"]), devices[0])
    if isinstance(wanted, int):
        matches = [device for device in devices if device["index"] == wanted]
    else:
        text = wanted.casefold()
        matches = (
            [device for device in devices if device["name"].casefold() == text][:1]
            or [device for device in devices if text in f"{device['name']}, {device['host']}".casefold()]
            or [device for device in devices if _unnumbered(device["name"].casefold()) == _unnumbered(text)]
        )
    if len(matches) != 1:
        choices = ", ".join(f"{device['index']} ({device['name']})" for device in matches or devices)
        raise InputError(
            f"{'several sound inputs match' if matches else 'no sound input is'} {wanted!r}: use {choices}"
        )
    return matches[0]


def identify(device: Device, devices: list[Device]) -> Device:
    """What `find_again` needs: the card's port where the system tells it, and the others of its model."""
    twins = [each["name"] for each in _of_model(device, devices) if each is not device]
    return {"name": device["name"], "host": device["host"], "port": _port(device), "twins": twins}


def find_again(devices: list[Device], known: Device) -> Device:
    candidates = _of_model(known, devices)
    if known["port"]:
        matches = [each for each in candidates if _port(each) == known["port"]]
        doubt = "a card of its model is in another port, and may be another card: use the same port"
    else:
        matches = [each for each in candidates if each["name"] not in known["twins"]]
        matches = [each for each in matches if each["name"] == known["name"]] or matches
        doubt = "it cannot be told from another card of its model: plug it in again, or restart subnyq"
    if len(matches) != 1:
        raise InputError(doubt if candidates else "it is not connected")
    return matches[0]


def is_alsa_card(device: Device) -> bool:
    """Whether PortAudio opens the hardware itself, with no sound server between."""
    return _CARD_NUMBER.search(device["name"]) is not None


def _of_model(device: Device, devices: list[Device]) -> list[Device]:
    model = _unnumbered(device["name"]), device["host"]
    return [each for each in devices if (_unnumbered(each["name"]), each["host"]) == model]


def _unnumbered(name: str) -> str:
    return _CARD_NUMBER.sub("(hw:", name)


def _port(device: Device) -> str | None:
    """The card's place on its bus."""
    if (number := _CARD_NUMBER.search(device["name"])) is None:
        return None
    link = _SYSFS / f"card{number[1]}" / "device"
    return str(link.resolve()) if link.exists() else None
