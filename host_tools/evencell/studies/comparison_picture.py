"""Draws a comparison: each circuit's course above, and a bar for each of its figures below."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from evencell.plotting.style import drawing, legend
from evencell.studies.comparison import CYCLING_FIGURES, FIGURES, NO_BALANCING, Figures, Outcome

_BARS = ("time_to_balance_min", "energy_lost_mwh", "usable_gained_mah", "peak_current_a")
_CYCLING_BARS = ("delivered_ah", "gain_mah", "cycle_lost_mwh", "peak_current_a")
_POINTS = 1000  # of a curve
_MARKERS = "os^Dv<>"  # hollow and unlike, so that circuits with the same result all show
_GOAL = {"color": "black", "linestyle": ":", "linewidth": 1}


def draw(rows: list[tuple[Outcome, Figures]], goal_pct: float, title: str, path: Path) -> None:
    outcomes, ceiling_ah = [outcome for outcome, _ in rows], rows[0][1].get("ceiling_ah")
    circuits = sorted(outcome.name for outcome in outcomes if outcome.name != NO_BALANCING)
    colours = [f"C{circuits.index(o.name)}" if o.name in circuits else "#777777" for o in outcomes]
    keys = _CYCLING_BARS if ceiling_ah else _BARS
    with drawing(title, 7, path) as figure:
        above, below = figure.subfigures(2, squeeze=False, height_ratios=[2, 1]).flat
        course, bars = above.subplots(), below.subplots(1, len(keys), sharey=True)
        if ceiling_ah:
            _discharges(course, outcomes, colours)
            for line in (course.axhline, bars[0].axvline):
                line(ceiling_ah, label=f"ceiling, {ceiling_ah:g} Ah:\nthe mean true capacity", **_GOAL)
        else:
            _spreads(course, outcomes, colours)
            course.axhline(goal_pct, label="balanced", **_GOAL)  # pyright: ignore[reportArgumentType]
        legend(course)
        for axes, key in zip(bars, keys, strict=True):
            _bars(axes, key, rows, colours)
        bars[0].invert_yaxis()


def _spreads(axes: Axes, outcomes: list[Outcome], colours: list[str]) -> None:
    longest = max(len(outcome.spread_pct) for outcome in outcomes)
    seconds = np.linspace(0, longest - 1, _POINTS).astype(int)
    for outcome, colour in zip(outcomes, colours, strict=True):  # a run that ended at rest stays as it ended
        spread = outcome.spread_pct[np.minimum(seconds, len(outcome.spread_pct) - 1)]
        axes.plot(seconds / 60, spread, color=colour, label=outcome.name)
    axes.set(xlabel="Time (min)", ylabel="SOC spread (points)", ylim=(0, None), xlim=(0, longest / 60))


def _discharges(axes: Axes, outcomes: list[Outcome], colours: list[str]) -> None:
    for place, (outcome, colour) in enumerate(zip(outcomes, colours, strict=True)):
        delivered, marker = (
            [cycle["discharged_ah"] for cycle in outcome.cycles],
            _MARKERS[place % len(_MARKERS)],
        )
        numbers = range(1, len(delivered) + 1)
        axes.plot(numbers, delivered, color=colour, marker=marker, fillstyle="none", label=outcome.name)
    most = max(1, *(len(outcome.cycles) for outcome in outcomes))
    axes.set(xlabel="Cycle", ylabel=CYCLING_FIGURES["delivered_ah"], xlim=(0.7, most + 0.3))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def _bars(axes: Axes, key: str, rows: list[tuple[Outcome, Figures]], colours: list[str]) -> None:
    values = [figures[key] for _, figures in rows]
    drawn = axes.barh([outcome.name for outcome, _ in rows], [value or 0 for value in values], color=colours)
    labels = ["not reached" if value is None else f"{value:g}" for value in values]
    axes.bar_label(drawn, labels, padding=3, fontsize=8, bbox={"fc": "white", "ec": "none", "pad": 0.5})
    axes.set_title((FIGURES | CYCLING_FIGURES)[key], fontsize=10)
    axes.margins(x=0.25)
    axes.grid(False)
    if not any(values):
        axes.set_xlim(0, 1)
