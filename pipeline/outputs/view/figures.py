"""The page's three Bokeh figures, empty. The scripts find their parts by name and fill them."""

from pathlib import Path
from typing import Any

import orjson
from bokeh import models
from bokeh.embed import json_item
from bokeh.plotting import figure
from bokeh.resources import Resources

_PANEL, _GRID, _TEXT, _FAINT, _ALARM = "#161b24", "#262e3b", "#a9b4c4", "#7d8899", "#ff6b6b"
_AXIS = {
    "axis_line_color": _GRID,
    "major_tick_line_color": _GRID,
    "minor_tick_line_color": None,
    "major_label_text_color": _TEXT,
    "major_label_text_font_size": "12px",
}


def bokeh_script() -> bytes:
    """BokehJS as installed, so that the page needs no internet."""
    return Path(Resources(mode="absolute", minified=True, components=["bokeh"]).js_files[0]).read_bytes()


def figures_json() -> bytes:
    return orjson.dumps({plot.name: json_item(plot) for plot in (_tracks(), _stems(), _spectrum())})


def _source(name: str, columns: str) -> Any:
    return models.ColumnDataSource({column: [] for column in columns.split()}, name=name)


def _figure(name: str, x_unit: str, y_unit: str) -> Any:
    make: Any = figure
    plot = make(
        name=name,
        x_range=(0, 1),
        y_range=(0, 1),
        tools="pan,box_zoom,wheel_zoom",
        active_drag="box_zoom",
        sizing_mode="stretch_both",
        background_fill_color=_PANEL,
        border_fill_color=_PANEL,
        outline_line_color=_GRID,
        min_border_left=64,
    )
    plot.toolbar.logo = None
    # The bare wheel scrolls the page.
    plot.toolbar.active_scroll = plot.select_one(models.WheelZoomTool)
    plot.toolbar.active_scroll.modifiers = {"ctrl": True}
    plot.grid.grid_line_color = _GRID
    for (axis,), unit in ((plot.xaxis, x_unit), (plot.yaxis, y_unit)):
        axis.major_label_policy = models.NoOverlap(min_distance=2 if axis in plot.left else 12)
        formatter: Any = models.CustomJSTickFormatter
        axis.update(
            formatter=formatter(args={"unit": unit}, code="return window.tickLabel(tick, ticks, unit)"),
            **_AXIS,
        )
    return plot


def _tracks() -> Any:
    plot = _figure("tracks", "s", "Hz")
    plot.xaxis.ticker = plot.xgrid.ticker = models.FixedTicker()
    plot.min_border_left = 96
    hatch = {"hatch_pattern": "/", "hatch_color": _FAINT, "hatch_alpha": 0.5, "line_color": None}
    plot.vstrip("x0", "x1", source=_source("gaps", "x0 x1"), fill_color=_FAINT, fill_alpha=0.15, **hatch)
    plot.vspan("x", source=_source("alarms", "x"), line_color=_ALARM, line_dash="dotted", line_width=2)
    plot.hspan("y", source=_source("limits", "y"), line_color=_ALARM, line_dash="dashed", line_alpha=0.7)
    plot.patches(
        "xs", "ys", source=_source("bands", "xs ys colour"), color="colour", fill_alpha=0.22, line_alpha=0
    )
    plot.multi_line("xs", "ys", source=_source("truth", "xs ys"), color="white", alpha=0.6, line_dash=[3, 7])
    lines = plot.multi_line(
        "xs", "ys", source=_source("lines", "xs ys colour track"), color="colour", line_width=2
    )
    hover: Any = models.HoverTool
    reading: Any = models.CustomJSHover
    formatters = {"@track": reading(code="return window.readingAt(value, special_vars.snap_x)")}
    plot.add_tools(hover(renderers=[lines], tooltips="@track{reading}", formatters=formatters, visible=False))
    dots = _source("dots", "x y low high colour")
    plot.segment("x", "low", "x", "high", source=dots, color="colour", alpha=0.6)
    plot.scatter("x", "y", source=dots, color="colour", size=5)
    plot.scatter("x", "y", source=_source("doubtful", "x y"), marker="x", color=_FAINT, size=6)
    return plot


def _stems() -> Any:
    plot = _figure("stems", "Hz", "dB")
    plot.vstrip("x0", "x1", source=_source("branch", "x0 x1"), color="#5ab0ff", fill_alpha=0.13, line_alpha=0)
    tones = _source("tones", "x y floor colour fill dash label")
    plot.segment("x", "floor", "x", "y", source=tones, color="colour", line_width=2, line_dash="dash")
    heads = plot.scatter("x", "y", source=tones, line_color="colour", fill_color="fill", size=8)
    hover: Any = models.HoverTool
    plot.add_tools(hover(renderers=[heads], tooltips="@label", visible=False))
    return plot


def _spectrum() -> Any:
    plot = _figure("spectrum", "Hz", "dB")
    plot.line("x", "y", source=_source("aliased", "x y"), color=_TEXT)
    folded = _source("folded", "x y colour fill")
    plot.scatter(
        "x", "y", source=folded, marker="inverted_triangle", line_color="colour", fill_color="fill", size=9
    )
    return plot
