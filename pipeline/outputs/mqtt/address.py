"""Where the broker is, and under which topic to publish."""

import socket
from typing import NamedTuple
from urllib.parse import quote, unquote, urlsplit

from subnyq.config.errors import InputError

USERNAME, PASSWORD = "SUBNYQ_MQTT_USERNAME", "SUBNYQ_MQTT_PASSWORD"
_PORTS = {"mqtt": 1883, "mqtts": 8883}


class Address(NamedTuple):
    host: str
    port: int
    tls: bool
    topic: str


def parse_address(url: str) -> Address:
    if "@" in url:  # not echoed, since it holds a password
        raise InputError(
            f"--mqtt takes no credentials, which others could read: set {USERNAME} and {PASSWORD}"
        )
    try:
        parts = urlsplit(url if "://" in url else f"mqtt://{url}")
        host, port = parts.hostname or "", _PORTS[parts.scheme] if parts.port is None else parts.port
        if not (host.encode("idna") and port and parts.scheme in _PORTS) or "?" in url or "#" in url:
            raise ValueError(url)
    except (KeyError, ValueError):
        raise InputError(f"--mqtt {url} is no broker: give mqtt://HOST[:PORT][/TOPIC], or mqtts://") from None
    topic = unquote(parts.path).strip("/") or f"subnyq/{level(socket.gethostname())}"
    return Address(host, port, parts.scheme == "mqtts", check_topic(topic, "--mqtt"))


def check_topic(topic: str, flag: str) -> str:
    if not topic.isprintable() or {"+", "#"} & set(topic) or topic.startswith("$") or len(topic) > 200:
        raise InputError(
            f"{flag} cannot publish under {topic!r:.60}: use up to 200 characters, and no +, # or $"
        )
    return topic


def level(name: str) -> str:
    """Any name as one level of a topic, with no wildcard."""
    return quote(name[:400], safe=":", errors="backslashreplace") or "_"
