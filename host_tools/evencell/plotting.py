"""Draws a simulator trace or a log: cells, state of charge, current, temperature, switches and faults."""

import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from evencell.errors import InputError, warn
from evencell.terminal import printable

FORMATS = (".png", ".svg", ".pdf")
_FILE_BACKENDS = ("agg", "cairo", "pdf", "pgf", "ps", "svg", "template")
_SLICES = 1200  # of the time axis: about one per pixel
_MOST_LINES = 16  # larger packs are drawn as a band and a map
_MOST_FAULTS = 10
_BLUE, _ORANGE, _GREEN, _RED, _GREY = "#1f6fb4", "#e07b1a", "#2e9e5b", "#d1342f", "#555555"
_STYLE = {
    "font.size": 9,
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e6e6e6",
    "axes.axisbelow": True,
    "lines.linewidth": 1.2,
    "legend.frameon": False,
    "legend.fontsize": 8,
}


class _Timeline:
    """Cuts the rows into slices of time, and keeps each slice's extremes so that no spike is lost."""

    def __init__(self, time_s: np.ndarray, break_at_gaps: bool) -> None:
        span_s = time_s[-1] - time_s[0]
        units = ((4 * 86400, 86400, "days"), (3 * 3600, 3600, "h"), (300, 60, "min"), (-np.inf, 1, "s"))
        unit_s, self.unit = next((size, name) for least, size, name in units if span_s > least)
        self.time = time_s / unit_s
        self.width = max(span_s, 1) / unit_s / _SLICES
        steps = np.diff(time_s)
        gaps = np.empty(0, int)
        if break_at_gaps and len(steps):
            gaps = np.flatnonzero(steps > max(4 * np.median(steps), span_s / _SLICES)) + 1
        self._edges = np.linspace(time_s[0], time_s[-1], _SLICES, endpoint=False)
        self._first = np.union1d(np.searchsorted(time_s, self._edges), gaps)
        self._last = np.append(self._first[1:], len(time_s)) - 1
        self._breaks = np.searchsorted(self._first, gaps)
        self._edges /= unit_s

    def line(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        low, high = np.fmin.reduceat(values, self._first), np.fmax.reduceat(values, self._first)
        falling = values[self._first] > values[self._last]
        return self._pairs(np.where(falling, high, low), np.where(falling, low, high))

    def band(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        low, high = np.fmin.reduceat(low, self._first), np.fmax.reduceat(high, self._first)
        return *self._pairs(low, low), self._pairs(high, high)[1]

    def samples(self) -> tuple[np.ndarray, np.ndarray]:
        """A row for each even step of time, and whether that step lies in a gap."""
        rows = np.maximum(np.searchsorted(self.time, self._edges, side="right") - 1, 0)
        return rows, np.isin(rows + 1, self._first[self._breaks])

    def spans(self, active: np.ndarray) -> list[tuple[float, float]]:
        """The start and length of each stretch, wide enough to see."""
        ends = self.time[np.minimum(self._last + 1, len(self.time) - 1)]
        ends[self._breaks - 1] = self.time[self._last[self._breaks - 1]]
        on = np.insert(np.logical_or.reduceat(active, self._first), self._breaks, False)
        starts, ends = np.insert(self.time[self._first], self._breaks, 0), np.insert(ends, self._breaks, 0)
        changes = np.flatnonzero(np.diff(on, prepend=False, append=False)).reshape(-1, 2)
        return [(float(starts[a]), max(ends[b - 1] - starts[a], 2 * self.width)) for a, b in changes]

    def _pairs(self, first: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x = np.column_stack((self.time[self._first], self.time[self._last])).ravel()
        y = np.column_stack((first, last)).ravel()
        return np.insert(x, 2 * self._breaks, np.nan), np.insert(y, 2 * self._breaks, np.nan)


@dataclass
class _Run:
    columns: Mapping[str, np.ndarray]
    limits: Mapping[str, int]
    timeline: _Timeline
    states: list[tuple[str, str, np.ndarray]]  # label, colour, rows in which it holds

    def __post_init__(self) -> None:
        self.volts, self.soc, self.estimate = (self._per_cell(end) for end in ("v", "soc", "soc_est"))
        self.numbers = sorted({*self.volts, *self.soc, *self.estimate})
        self.large = len(self.numbers) > _MOST_LINES
        if self.volts:
            self.lowest, self.highest = _extremes(self.volts)

    def _per_cell(self, ending: str) -> dict[int, np.ndarray]:
        matches = (re.fullmatch(rf"cell(\d+)_{ending}", name) for name in self.columns)
        return {int(m[1]): self.columns[m[0]] for m in sorted(filter(None, matches), key=lambda m: int(m[1]))}

    def colour(self, cell: int) -> tuple[float, float, float, float]:
        place = self.numbers.index(cell)
        return matplotlib.colormaps["tab20"](2 * place % 20 + place // 10)

    def draw(self, axes: Axes, values: np.ndarray, scale: float = 1, **style: object) -> None:
        x, y = self.timeline.line(values)
        axes.plot(x, y * scale, marker="." if len(values) == 1 else "", **style)  # pyright: ignore[reportArgumentType]


def check_format(out: Path) -> None:
    if out.suffix.lower() not in FORMATS:
        raise InputError(f"{out}: a plot's name must end in {', '.join(FORMATS)}")


@contextmanager
def drawing(title: str, height_in: float, out: Path | None) -> Iterator[Figure]:
    """A figure in the project's style, which is then saved as `out`, or shown if that is None."""
    options: dict[str, Any] = {"figsize": (11, height_in), "layout": "constrained"}
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():  # pyright: ignore[reportArgumentType]
        warnings.filterwarnings("ignore", "Glyph .* missing")
        if out:
            check_format(out)
            figure = Figure(dpi=120, **options)
        else:
            from matplotlib import pyplot

            figure = pyplot.figure(**options)
        figure.suptitle(printable(title)[:110], fontsize=12, fontweight="bold")
        yield figure
        if out:
            out.parent.mkdir(parents=True, exist_ok=True)
            figure.savefig(out)
    if not out:
        _show(figure)


def _show(figure: Figure) -> None:
    from matplotlib import pyplot

    backend = matplotlib.get_backend().lower()
    if backend not in _FILE_BACKENDS and "inline" not in backend:
        pyplot.show()
        return
    pyplot.close(figure)  # a notebook shows the figure that is returned, and would show an open one again
    if backend in _FILE_BACKENDS:
        warn('there is no screen to show the plot on; give it a file, as in plot("run.png")')


def plot_run(
    columns: Mapping[str, np.ndarray],
    faults: Sequence[str],
    out: Path | None,
    title: str,
    limits: Mapping[str, int] | None = None,
) -> Figure:
    """Draw a panel for each kind of column that is present, into `out` or else on the screen.

    `columns` have a trace's names and units, with NaN for no reading. `faults` holds each row's fault names,
    separated by spaces, or is empty. `limits` are the board's settings.
    """
    columns = {name: np.asarray(values) for name, values in columns.items()}
    if not len(columns["time_s"]):
        raise InputError("there are no rows to plot")
    timeline = _Timeline(columns["time_s"].astype(float), break_at_gaps="uptime_s" in columns)
    run = _Run(columns, limits or {}, timeline, _states(columns, faults))
    panels = _panels(run)
    if not panels:
        raise InputError("there is no voltage, current, temperature or state of charge to plot")
    heights = [height for height, _ in panels]
    with drawing(title, sum(heights) + 1, out) as figure:
        stack = figure.subplots(len(panels), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
        faulty = [rows for _, colour, rows in run.states if colour == _RED]
        shaded = timeline.spans(reduce(np.logical_or, faulty)) if faulty else []
        for axes, (_, panel) in zip(stack, panels, strict=True):
            panel(axes, run)
            if shaded and panel not in (_state_panel, _map_panel):
                axes.broken_barh(shaded, (0, 1), transform=axes.get_xaxis_transform(), fc=_RED, alpha=0.08)
        stack[-1].set_xlabel(f"Time ({timeline.unit})")
        stack[-1].set_xlim(timeline.time[0], timeline.time[0] + timeline.width * _SLICES)
        figure.align_ylabels([axes for axes in stack if axes.get_ylabel()])
    return figure


def _panels(run: _Run) -> list[tuple[float, Callable[[Axes, _Run], None]]]:
    """Each panel that has data, with its height in inches."""
    choices = (
        (run.volts or "voltage_v" in run.columns, 2.6, _voltage_panel),
        (run.volts and "voltage_v" in run.columns, 1.1, _pack_panel),
        (len(run.volts) > _MOST_LINES, 2.0, _map_panel),
        (len(run.volts) > 1, 1.1, _spread_panel),
        (run.soc or run.estimate or {"soc", "soc_ref"} & set(run.columns), 2.0, _soc_panel),
        ("current_a" in run.columns, 1.3, _current_panel),
        ("temp_c" in run.columns, 1.1, _temperature_panel),
        (run.states, 0.2 + 0.2 * len(run.states), _state_panel),
    )
    return [(height, panel) for wanted, height, panel in choices if wanted]


def _states(columns: Mapping[str, np.ndarray], faults: Sequence[str]) -> list[tuple[str, str, np.ndarray]]:
    switches = (
        ("balancing", "balancing", _GREEN),
        ("charge_allowed", "charge allowed", _BLUE),
        ("discharge_allowed", "discharge allowed", _BLUE),
    )
    states = [(label, colour, columns[name] > 0) for name, label, colour in switches if name in columns]
    kinds = {text: index for index, text in enumerate(dict.fromkeys(faults))}
    rows = np.fromiter(map(kinds.__getitem__, faults), np.int32, len(faults))
    holders: dict[str, list[int]] = {}
    for text, index in kinds.items():
        for name in text.split():
            shown = name in holders or len(holders) < _MOST_FAULTS
            holders.setdefault(name if shown else "other faults", []).append(index)
    return states + [(printable(name)[:28], _RED, np.isin(rows, found)) for name, found in holders.items()]


def _extremes(cells: dict[int, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    return reduce(np.fmin, cells.values()), reduce(np.fmax, cells.values())


def _voltage_panel(axes: Axes, run: _Run) -> None:
    axes.set_ylabel("Cell voltage (V)" if run.volts else "Voltage (V)")
    if not run.volts:
        run.draw(axes, run.columns["voltage_v"], color=_BLUE)
    elif run.large:
        label = f"all {len(run.volts)} cells"
        axes.fill_between(*run.timeline.band(run.lowest, run.highest), fc=_BLUE, alpha=0.2, label=label)
        for word, colour, edge in (("highest", _ORANGE, run.highest), ("lowest", _BLUE, run.lowest)):
            cell = max(run.volts, key=lambda n, edge=edge: np.count_nonzero(run.volts[n] == edge))
            run.draw(axes, run.volts[cell], color=colour, label=f"cell {cell}, most\noften {word}")
    else:
        for cell, values in run.volts.items():
            run.draw(axes, values, color=run.colour(cell), label=f"cell {cell}")
    if run.volts:
        _legend(axes)
    _limits(
        axes, run, "V", ("undervoltage_mv", "undervoltage", 1e-3), ("overvoltage_mv", "overvoltage", 1e-3)
    )


def _pack_panel(axes: Axes, run: _Run) -> None:
    run.draw(axes, run.columns["voltage_v"], color=_GREY)
    axes.set_ylabel("Pack (V)")


def _map_panel(axes: Axes, run: _Run) -> None:
    rows, in_gap = run.timeline.samples()
    volts = np.ma.masked_invalid([np.where(in_gap, np.nan, values[rows]) for values in run.volts.values()])
    offset_mv = 1000 * (volts - volts.mean(axis=0))
    reach = float(np.abs(offset_mv).filled(0).max(initial=1))
    start, cells = run.timeline.time[0], list(run.volts)
    extent = (start, start + run.timeline.width * _SLICES, cells[0] - 0.5, cells[-1] + 0.5)
    image = axes.imshow(
        offset_mv, "RdBu_r", vmin=-reach, vmax=reach, aspect="auto", origin="lower", extent=extent
    )
    image.set_interpolation("nearest")
    axes.figure.colorbar(image, cax=axes.inset_axes((1.015, 0, 0.015, 1)), label="From the mean (mV)")
    axes.set_ylabel("Cell")
    axes.grid(False)


def _spread_panel(axes: Axes, run: _Run) -> None:
    run.draw(axes, run.highest - run.lowest, 1000, color=_GREY)
    axes.set_ylabel("Spread (mV)")
    axes.set_ylim(0, max(axes.get_ylim()[1] * 1.05, 1))


def _soc_panel(axes: Axes, run: _Run) -> None:
    axes.set_ylabel("State of charge (%)" if run.soc or not run.estimate else "Estimated SOC (%)")
    dashes = "--" if run.soc else "-"
    if run.large:
        if run.soc:
            x, low, high = run.timeline.band(*_extremes(run.soc))
            axes.fill_between(x, 100 * low, 100 * high, fc=_BLUE, alpha=0.2, label="true, all cells")
        if run.estimate:
            for values, word, colour in zip(
                _extremes(run.estimate)[::-1], ("highest", "lowest"), (_ORANGE, _BLUE), strict=True
            ):
                run.draw(axes, values, 100, color=colour, linestyle=dashes, label=f"{word} estimate")
        _legend(axes)
    elif run.soc or run.estimate:
        for cell, values in run.soc.items():
            run.draw(axes, values, 100, color=run.colour(cell))
        for cell, values in run.estimate.items():
            run.draw(axes, values, 100, color=run.colour(cell), linestyle=dashes, linewidth=1)
        if run.soc and run.estimate:
            true = Line2D([], [], color=_GREY, label="true")
            _legend(axes, [true, Line2D([], [], color=_GREY, linestyle="--", label="estimated")])
    else:
        for name, label, colour in (("soc_ref", "reference", _GREY), ("soc", "estimate", _BLUE)):
            if name in run.columns:
                run.draw(axes, run.columns[name], 100, color=colour, label=label)
        if "soc" in run.columns and "soc_sigma" in run.columns:
            soc, sigma = run.columns["soc"], run.columns["soc_sigma"]
            band = run.timeline.band(100 * (soc - sigma), 100 * (soc + sigma))
            axes.fill_between(*band, fc=_BLUE, alpha=0.2, label="± one sigma")
        _legend(axes)


def _current_panel(axes: Axes, run: _Run) -> None:
    run.draw(axes, run.columns["current_a"], color=_GREY)
    axes.set_ylabel("Current (A)\n+ charges")
    _limits(axes, run, "A", ("discharge_max_ma", "discharge", -1e-3), ("charge_max_ma", "charge", 1e-3))


def _temperature_panel(axes: Axes, run: _Run) -> None:
    run.draw(axes, run.columns["temp_c"], color=_ORANGE)
    axes.set_ylabel("Temp. (°C)")
    low, high = axes.get_ylim()
    if high - low < 2:
        axes.set_ylim((low + high) / 2 - 1, (low + high) / 2 + 1)
    keys = ("discharge_min_c", "charge_min_c", "charge_max_c", "discharge_max_c")
    _limits(axes, run, "°C", *((key, key[:-2].replace("_", " "), 1) for key in keys))


def _state_panel(axes: Axes, run: _Run) -> None:
    for row, (_, colour, rows) in enumerate(run.states):
        axes.axhspan(row - 0.35, row + 0.35, fc="#f2f2f2")
        axes.broken_barh(run.timeline.spans(rows), (row - 0.35, 0.7), fc=colour, alpha=0.85)
    axes.set_yticks(range(len(run.states)), [label for label, _, _ in run.states])
    axes.set_ylim(len(run.states) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    axes.grid(False)


def _limits(axes: Axes, run: _Run, unit: str, *wanted: tuple[str, str, float]) -> None:
    """List every limit above the panel, and draw those near enough not to flatten the curves."""
    found = [(label, run.limits[key] * scale) for key, label, scale in wanted if key in run.limits]
    if not found:
        return
    listing = ", ".join(f"{label} {value:g} {unit}" for label, value in found)
    axes.set_title(f"Limits: {listing}", loc="right", fontsize=8, color=_RED, pad=3)
    low, high = axes.get_ylim()
    margin = (high - low) / 2
    near = [value for _, value in found if low - margin <= value <= high + margin]
    for value in near:
        axes.axhline(value, color=_RED, linestyle="--", linewidth=0.9)
    axes.set_ylim(min([low, *(v - margin / 8 for v in near)]), max([high, *(v + margin / 8 for v in near)]))


def _legend(axes: Axes, handles: list[Line2D] | None = None) -> None:
    shown = handles or axes.get_legend_handles_labels()[0]
    columns = 1 if len(shown) <= 10 else 2
    axes.legend(handles=shown, loc="upper left", bbox_to_anchor=(1.005, 1), ncols=columns, borderaxespad=0)
