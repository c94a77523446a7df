"""Run one pack with no balancing, with passive balancing and with each active circuit that fits it.

Prints a table, and writes it as compare.csv with a plot, compare.png. All figures are simulated. Usable
capacity is what the string can pass from its first cell being full to its first being empty.
"""

import argparse
import csv
import dataclasses
import functools
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from rich.console import Console
from rich.table import Table
from rich.text import Text

from evencell.commands.sim import add_scenario_arguments, scenario_from
from evencell.config import paths
from evencell.errors import InputError
from evencell.sim.scenario import LONGEST_S, Scenario, warn_of_late_events
from evencell.studies import comparison, parallel
from evencell.studies.comparison import Outcome
from evencell.terminal import printable, progress

EXAMPLE = "evencell compare half-bridge-4s --out build/compare"

_COLUMNS = {
    "time_to_balance_min": "Time to balance (min)",
    "spread_after_pct": "SOC spread after (points)",
    "energy_lost_mwh": "Energy lost (mWh)",
    "usable_gained_mah": "Usable capacity gained (mAh)",
    "peak_current_a": "Peak current (A)",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_scenario_arguments(parser)
    parser.add_argument(
        "--out", type=Path, default=Path("build/compare"), help="folder (default: %(default)s)"
    )
    parser.add_argument(
        "--duration-s", type=int, help="simulate this long instead of the scenario's duration"
    )
    parser.add_argument(
        "--goal-pct",
        type=float,
        help="SOC spread that counts as balanced (default: a tenth of the first, or 0.5)",
    )


def run(args: argparse.Namespace) -> None:
    scenario = scenario_from(args)
    if args.duration_s is not None:
        if not 1 <= args.duration_s <= LONGEST_S:
            raise InputError(f"--duration-s must be 1 to {LONGEST_S}")
        scenario = dataclasses.replace(scenario, duration_s=args.duration_s)
    warn_of_late_events(scenario)
    goal_pct = comparison.default_goal_pct(scenario) if args.goal_pct is None else args.goal_pct
    if not 0 < goal_pct < 100:
        raise InputError("--goal-pct must be between 0 and 100")
    table, picture = args.out / "compare.csv", args.out / "compare.png"
    paths.refuse_overwrite([table, picture], scenario.sources)
    args.out.mkdir(parents=True, exist_ok=True)
    fitting, unfit = comparison.candidates(scenario)
    outcomes = _run_all(fitting, goal_pct, scenario.duration_s)
    rows = [_figures(outcome, outcomes[0]) for outcome in outcomes]
    with table.open("w", newline="", encoding="utf-8") as file:
        lines = [[o.name, *row, "; ".join(o.remarks)] for o, row in zip(outcomes, rows, strict=True)]
        csv.writer(file).writerows([["balancer", *_COLUMNS, "remarks"], *lines])
    title = printable(f"{scenario.name}, simulated: balanced means within {goal_pct:.1f} points of SOC")
    _draw(outcomes, rows, goal_pct, title, picture)
    _print(outcomes, rows, title, scenario.duration_s)
    for name, why in unfit.items():
        print(f"{name}: left out; {why}")
    print(f"written {table}, {picture}")


def _run_all(scenarios: dict[str, Scenario], goal_pct: float, duration_s: int) -> list[Outcome]:
    jobs = [functools.partial(comparison.run, *item, goal_pct) for item in scenarios.items()]
    outcomes: dict[int, Outcome] = {}
    with progress("comparing", len(jobs) * duration_s) as advance:
        parallel.run_all(jobs, outcomes, advance)
    return list(outcomes.values())


def _figures(outcome: Outcome, unbalanced: Outcome) -> list[float | None]:
    return [
        None if outcome.balanced_s is None else round(outcome.balanced_s / 60, 1),
        round(float(outcome.spread_pct[-1]), 2),
        outcome.energy_lost_mwh,
        round(1000 * (outcome.usable_ah - unbalanced.usable_ah)),
        outcome.peak_a,
    ]


def _print(outcomes: list[Outcome], rows: list[list[float | None]], title: str, duration_s: int) -> None:
    table = Table(title=Text(title))
    table.add_column("Balancer", no_wrap=True)
    for heading in _COLUMNS.values():
        table.add_column(heading, justify="right")
    for outcome, row in zip(outcomes, rows, strict=True):
        table.add_row(outcome.name, *("-" if value is None else str(value) for value in row))
    Console().print(table)
    print(f"Each ran for up to {duration_s / 60:.0f} min; - is not balanced by then.")
    for outcome in outcomes:
        if outcome.remarks:
            print(f"{outcome.name}: {'; '.join(outcome.remarks)}")


def _draw(
    outcomes: list[Outcome], rows: list[list[float | None]], goal_pct: float, title: str, path: Path
) -> None:
    figure = Figure(figsize=(12, 7.5), layout="constrained")
    figure.suptitle(title, fontweight="bold", parse_math=False)
    bars = [key for key in _COLUMNS if key != "spread_after_pct"]
    axes = figure.subplot_mosaic([["spread"] * len(bars), bars], height_ratios=[2, 1])  # type: ignore[arg-type]
    colours = ["#777777", *(f"C{i}" for i in range(len(outcomes) - 1))]
    longest = max(len(outcome.spread_pct) for outcome in outcomes)
    seconds = np.linspace(0, longest - 1, 1000).astype(int)
    for outcome, colour in zip(outcomes, colours, strict=True):  # a run that ended at rest stays as it ended
        spread = outcome.spread_pct[np.minimum(seconds, len(outcome.spread_pct) - 1)]
        axes["spread"].plot(seconds / 60, spread, color=colour, label=outcome.name)
    axes["spread"].axhline(goal_pct, color="black", linestyle=":", linewidth=1, label="balanced")
    axes["spread"].set(
        xlabel="Time (min)", ylabel="SOC spread (points)", ylim=(0, None), xlim=(0, longest / 60)
    )
    axes["spread"].legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    for key in bars:
        values = [row[list(_COLUMNS).index(key)] for row in rows]
        drawn = axes[key].barh(
            [outcome.name for outcome in outcomes], [v or 0 for v in values], color=colours
        )
        axes[key].bar_label(
            drawn, ["not reached" if v is None else f"{v:g}" for v in values], padding=3, fontsize=8
        )
        axes[key].set_title(_COLUMNS[key], fontsize=10)
        axes[key].invert_yaxis()
        axes[key].margins(x=0.25)
        axes[key].tick_params(labelleft=key == bars[0])
    for each in axes.values():
        each.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)
