"""The browser view. The page polls for what is new and does all the drawing, so no viewer slows us down."""

import logging
import threading
import time
from dataclasses import asdict
from importlib.resources import files
from typing import Any

import numpy as np
import orjson

from subnyq.config.errors import InputError, require_extra
from subnyq.engine.result import COLUMNS, REASONS
from subnyq.outputs import summary
from subnyq.outputs.status import Status, StreamStatus
from subnyq.outputs.text import describe, printable, shortened
from subnyq.outputs.view.history import MAX_WEIGHT, Entry, History
from subnyq.outputs.web import LOOPBACK, Route, WebServer
from subnyq.reports.quality import quality_factor
from subnyq.reports.types import AlarmReport, GapReport, Report, Truth

log = logging.getLogger(__name__)

USUAL_PORT = 5006
# A long reply would hold the interpreter's lock for long.
_ENTRIES_A_REPLY = 300
_FILES = ("index.html", "page.css", "page.js", "plots.js", "history.js", "table.js", "dom.js", "ticks.js")
_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "json": "application/json"}


def _fixed(name: str, body: bytes) -> Route:
    return f"{_TYPES[name.rpartition('.')[2]]}; charset=utf-8", lambda _: body


class View:
    """Serves the page on loopback. With no `port` it takes the usual one if that is free, and else any."""

    def __init__(
        self, status: Status, port: int | None, truth: Truth | None = None, caption: str = ""
    ) -> None:
        require_extra("bokeh", "view", "--view")
        from subnyq.outputs.view.figures import bokeh_script, figures_json

        self._status, self._truth, self._caption = status, truth, caption
        self._history = History()
        self._run = str(time.time_ns())
        self._polled, self._told = -np.inf, threading.Event()
        self._closing = False
        bodies = {name: files(__package__).joinpath(name).read_bytes() for name in _FILES}
        bodies |= {"bokeh.js": bokeh_script(), "figures.json": figures_json()}
        routes = {
            "/": _fixed("index.html", bodies.pop("index.html")),
            "/state": (_TYPES["json"], self._state),
            **{f"/{name}": _fixed(name, body) for name, body in bodies.items()},
        }
        remedy = "choose another --view-port"
        try:
            self._server = WebServer(routes, LOOPBACK, USUAL_PORT if port is None else port, remedy)
        except InputError:
            if port is not None:
                raise
            self._server = WebServer(routes, LOOPBACK, 0, remedy)
        self.url = self._server.url
        log.info("live view at %s", self.url)

    def write(self, reports: list[Report]) -> None:
        self._history.write(reports)

    def close(self) -> None:
        self._closing = True
        # Let an open page fetch the last windows, and learn that this is the end rather than a fault.
        if time.monotonic() - self._polled < 2:
            self._told.wait(0.6)
        self._server.close()

    def _state(self, query: dict[str, str]) -> bytes:
        closing, self._polled = self._closing, time.monotonic()
        position = int(query.get("position", 0))
        if query.get("run") != self._run:
            position = 0
        entries, position = self._history.since(position, _ENTRIES_A_REPLY)
        streams, now = self._status.streams(), self._status.clock()
        shown = next(
            (s for s in streams if printable(s.name) == query.get("stream")), streams[0] if streams else None
        )
        state = {
            "run": self._run,
            "position": position,
            "more": len(entries) == _ENTRIES_A_REPLY,
            "closing": closing,
            "caption": self._caption,
            "columns": (*COLUMNS, "q", "q_std"),
            "capacity": MAX_WEIGHT,
            "reasons": REASONS,
            "entries": [self._entry(entry) for entry in entries],
            "streams": [
                {
                    "name": printable(stream.name),
                    "label": shortened(stream.name),
                    "state": summary.state_words(stream, now),
                    "alarms": [describe(alarm) for alarm in stream.alarms.values()],
                }
                for stream in streams
            ],
            "shown": shown and self._present(shown),
        }
        if closing and not state["more"]:
            threading.Timer(0.05, self._told.set).start()
        return orjson.dumps(state, option=orjson.OPT_SERIALIZE_NUMPY)

    def _entry(self, entry: Entry) -> dict[str, Any]:
        stream = printable(entry.stream)
        if isinstance(entry, GapReport | AlarmReport):
            return {
                "kind": "gap" if isinstance(entry, GapReport) else "alarm",
                "stream": stream,
                "time": entry.time,
            }
        found = entry.estimate
        truth = [true.frequency for true in self._truth(found)] if self._truth else []
        tones = np.column_stack([found.table, *quality_factor(found.table)])
        return {"kind": "window", "stream": stream, "time": found.time, "tones": tones, "truth": truth}

    def _present(self, stream: StreamStatus) -> dict[str, Any]:
        flags = summary.flag_words(stream)
        present: dict[str, Any] = {
            "name": printable(stream.name),
            "time": stream.health.time,
            "current": stream.state in ("running", "ended"),
            "health": [
                *summary.health_items(stream),
                ("window flags", flags or "none", "warn" if flags else ""),
            ],
            "unit": printable(stream.health.unit),
            "watches": [
                {"reading": reading, "band": watch.band, "limits": watch.limits}
                for reading, watch in zip(summary.watch_items(stream), stream.watches.values(), strict=True)
            ],
            "events": [summary.event_words(event) for event in reversed(stream.events)],
            "titles": summary.TITLES,
            "tones": [],
        }
        if (found := stream.estimate) is not None:
            present |= {
                "span": found.span,
                "window": summary.window_words(found),
                "tones": [asdict(row) for row in summary.tone_rows(found, stream.health.unit, self._truth)],
                "band": {
                    "real": found.is_real,
                    "rate": found.scheme.rate,
                    "branchRate": found.scheme.branch_rate,
                    "centre": stream.health.centre_frequency,
                },
            }
        if (spectrum := stream.spectrum) is not None:
            present["spectrum"] = [
                np.ascontiguousarray(a, float) for a in (spectrum.frequency, spectrum.amplitude)
            ]
        return present
