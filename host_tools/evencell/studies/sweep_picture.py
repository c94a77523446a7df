"""Draws a sweep: a panel for each figure against the first key, and a line for each value of the second."""

import math
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import NullLocator

from evencell.plotting.style import RED, drawing
from evencell.studies.sweep import FIGURES, Run, text
from evencell.terminal import printable

_ACROSS = 3
_MOST_TICKS = 7
_GROUP_WIDTH = 0.5  # the points above one name stand side by side
_LOG_RATIO = 30  # values that span more than this get a logarithmic axis
_MARK: dict[str, Any] = {"marker": "x", "color": RED, "linestyle": "", "markersize": 10}


def draw(runs: list[Run], out: Path) -> None:
    """A run that was interrupted is left out, because its figures do not compare with the others'."""
    first, *second = runs[0].values
    lines: dict[str, list[Run]] = {}
    for run in (run for run in runs if run.finished):
        lines.setdefault(text(run.values[second[0]]) if second else "", []).append(run)
    places = _places([run.values[first] for run in runs])
    numeric = _numbers([run.values[first] for run in runs])
    figures = [key for key in FIGURES if any(run.summary and key in run.summary for run in runs)]
    rows = math.ceil(len(figures) / _ACROSS)
    title = f"{runs[0].scenario.name} (simulated)" + ("" if lines else ": no run finished")
    with drawing(title, 2.9 * rows + 0.9, out) as figure:
        for number, key in enumerate(figures, 1):
            axes = figure.add_subplot(rows, _ACROSS, number, title=FIGURES[key], xlabel=first)
            for place, line in enumerate(lines.values()):
                shift = 0 if numeric else _GROUP_WIDTH * ((place + 0.5) / len(lines) - 0.5)
                _line(axes, line, key, {k: x + shift for k, x in places.items()}, _colour(place, len(lines)))
            _x_axis(axes, places, numeric)
        handles = [
            Line2D([], [], color=_colour(place, len(lines)), marker="o", label=printable(label))
            for place, label in enumerate(lines if second else ())
        ]
        if any(_troubled(run) for line in lines.values() for run in line):
            handles.append(Line2D([], [], label="a run with a fault", **_MARK))
        if handles:
            title = second[0] if second else None
            figure.legend(
                handles=handles, title=title, loc="outside lower center", ncols=min(len(handles), 8)
            )


def _numbers(values: list[Any]) -> bool:
    return all(type(value) in (int, float) for value in values)


def _places(values: list[Any]) -> dict[str, float]:
    """Where each value lies along the axis, by its text."""
    if _numbers(values):
        return {text(value): value for value in values}
    return {label: place for place, label in enumerate(dict.fromkeys(map(text, values)))}


def _colour(place: int, count: int) -> Any:
    return f"C{place}" if count <= 3 else matplotlib.colormaps["viridis"](0.9 * place / (count - 1))


def _troubled(run: Run) -> bool:
    return bool(run.summary and run.summary["faults"] + run.failures)


def _line(axes: Axes, runs: list[Run], key: str, places: dict[str, float], colour: Any) -> None:
    points = sorted(
        (places[text(next(iter(run.values.values())))], run.summary[key], _troubled(run))
        for run in runs
        if run.summary and run.summary.get(key) is not None
    )
    axes.plot([x for x, _, _ in points], [y for _, y, _ in points], marker="o", markersize=4, color=colour)
    axes.plot([x for x, _, bad in points if bad], [y for _, y, bad in points if bad], **_MARK)


def _x_axis(axes: Axes, places: dict[str, float], numeric: bool) -> None:
    low, high = min(places.values()), max(places.values())
    if not numeric:
        labels = [printable(label)[:24] for label in places]
        axes.set_xticks(list(places.values()), labels, rotation=20, ha="right")
        axes.set_xlim(low - 0.4, high + 0.4)
        for line in axes.lines:
            line.set_linestyle("")  # nothing lies between two names
    elif low > 0 and high > _LOG_RATIO * low:
        axes.set_xscale("log")
        if len(places) <= _MOST_TICKS:
            axes.set_xticks(list(places.values()), list(places))
            axes.xaxis.set_minor_locator(NullLocator())
    else:
        axes.locator_params(axis="x", nbins=5)
