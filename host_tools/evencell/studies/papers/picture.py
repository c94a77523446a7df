"""What the papers' pictures share. The paper's own numbers are always black."""

import io
import textwrap
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from PIL import Image
from scipy.ndimage import median_filter

from evencell import output
from evencell.plotting import style
from evencell.sim.result import Result
from evencell.studies.papers.runs import Run

_ROW_IN, _MARGIN_IN, _NOTE_LINE_IN = 2.5, 0.5, 0.16
_NOTE_LETTERS = 175  # in a line
_GLITCH_S = 9  # a median over this long hides the ticks in which a flash write stops the gates
_COLOURS = 48  # of a picture's palette


class Finding(NamedTuple):
    """A row of the comparison. Ours is fitted if a value was chosen to give the paper's."""

    what: str
    paper: str
    ours: str
    basis: Literal["Predicted", "Fitted", "Predicted; disagrees", "Ours only"]


class Picture(NamedTuple):
    name: str
    title: str
    shape: tuple[int, int]  # rows and columns of panels
    draw: Callable[..., list[Finding]]  # takes the panels, and then each run's result
    notes: Sequence[str]  # printed below the panels
    runs: Sequence[Run] = ()


def save(picture: Picture, results: Sequence[Result], out: Path) -> list[Finding]:
    lines = [line for note in picture.notes for line in textwrap.wrap(note, _NOTE_LETTERS)]
    height_in = _MARGIN_IN + _ROW_IN * max(picture.shape[0], 1.3) + _NOTE_LINE_IN * len(lines)
    with style.drawing(f"{picture.title} (simulated)", height_in, out) as figure:
        panels = figure.subplots(*picture.shape, squeeze=False)
        findings = picture.draw(panels, *results)
        for axes in panels.flat:
            if axes.get_legend_handles_labels()[0] and not axes.get_legend():
                axes.legend()
        figure.supxlabel("\n".join(lines), x=0.01, ha="left", fontsize=8.5)
    with Image.open(io.BytesIO(out.read_bytes())) as image, output.replacing(out, "wb") as file:
        image.convert("RGB").quantize(_COLOURS, Image.Quantize.FASTOCTREE).save(file, "png", optimize=True)
    return findings


def label(axes: Axes, title: str, x: str, y: str) -> None:
    axes.set(xlabel=x, ylabel=y)
    axes.set_title(title, loc="left", fontsize=9.5)


def mark(axes: Axes, x: Any, y: Any, text: str, marker: str = "*") -> None:
    """Points that the paper reports."""
    size = 10 if marker == "*" else 6
    axes.plot(x, y, marker, color="black", markersize=size, fillstyle="none", label=f"Paper: {text}")


def mark_level(axes: Axes, y: float, text: str, dashes: str = "--") -> None:
    """A value that the paper reports without saying where."""
    axes.axhline(y, color="black", linestyle=dashes, linewidth=0.9, label=f"Paper: {text}")


def mark_time(axes: Axes, minutes: float, text: str) -> None:
    axes.axvline(minutes, color="black", linestyle=":", linewidth=1, label=f"Paper: {text}")


def steady(values: np.ndarray, over_s: int = _GLITCH_S) -> np.ndarray:
    """The running median of a column, which keeps its first value."""
    return median_filter(values, over_s, mode="nearest")


def cells(axes: Axes, result: Result, quantity: str, scale: float = 1, named: bool = False) -> None:
    """A line for each cell, against minutes."""
    for number, values in enumerate(result.cells(quantity).T, 1):
        axes.plot(minutes(result), scale * steady(values), label=f"Cell {number}" if named else None)


def minutes(result: Result) -> np.ndarray:
    return result.columns["time_s"] / 60


def spread_mv(result: Result) -> np.ndarray:
    return steady(1000 * np.ptp(result.cells("v"), axis=1))


def listed(values: Any, digits: int) -> str:
    return ", ".join(f"{value:.{digits}f}" for value in values)


def efficiency(volts: Sequence[float], amps: Sequence[float]) -> tuple[float, float]:
    """The watts that go into cells, and their percentage of those that come out of the others."""
    watts = np.multiply(volts, amps)
    given_w = float(watts[watts > 0].sum())
    return given_w, 100 * given_w / float(-watts[watts < 0].sum())
