"""Run one pack with no balancing, with passive balancing and with each active circuit that fits it.

Prints a table, and writes it as compare.csv with a plot, compare.png. All figures are simulated. Usable
capacity is what the string can pass from its first cell being full to its first being empty. If the scenario
cycles, the circuits are ranked by the charge that the pack delivered in its last finished discharge.
"""

import argparse
import dataclasses
import functools
from pathlib import Path

from rich.console import Console
from rich.table import Table
from rich.text import Text

from evencell import output
from evencell.commands.sim import add_scenario_arguments, scenario_from
from evencell.config import paths
from evencell.errors import InputError
from evencell.sim.scenario import LONGEST_S, Scenario, warn_of_late_events
from evencell.studies import comparison, comparison_picture, parallel
from evencell.studies.comparison import CYCLING_FIGURES, FIGURES, Figures, Outcome
from evencell.terminal import printable, progress

EXAMPLE = """evencell compare half-bridge-4s --out build/compare
evencell compare weak-cell --out build/weak"""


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
    rows = comparison.tabulate(scenario, _run_all(fitting, goal_pct, scenario.duration_s))
    _write(rows, table)
    if scenario.cycling:
        basis = "ranked by the charge of the last finished discharge"
    else:
        basis = f"balanced means within {goal_pct:.1f} points of SOC"
    title = printable(f"{scenario.name}, simulated: {basis}\n{rows[0][0].cell_caveat}".strip())
    comparison_picture.draw(rows, goal_pct, title, picture)
    _print(rows, title, scenario)
    for name, why in unfit.items():
        print(f"{name}: left out; {why}")
    print(f"written {table}, {picture}")


def _run_all(scenarios: dict[str, Scenario], goal_pct: float, duration_s: int) -> list[Outcome]:
    jobs = [functools.partial(comparison.run, *item, goal_pct) for item in scenarios.items()]
    outcomes: dict[int, Outcome] = {}
    with progress("comparing", len(jobs) * duration_s) as advance:
        parallel.run_all(jobs, outcomes, advance)
    return list(outcomes.values())


def _write(rows: list[tuple[Outcome, Figures]], path: Path) -> None:
    further = [key for key in CYCLING_FIGURES if key in rows[0][1]]
    table = [{"balancer": each.name, "remarks": "; ".join(each.remarks), **figures} for each, figures in rows]
    output.write_csv(path, ["balancer", *FIGURES, "remarks", *further], table)


def _text(key: str, value: float | None) -> str:
    return "-" if value is None else f"{value:.4f}" if key.endswith("_ah") else str(value)


def _print(rows: list[tuple[Outcome, Figures]], title: str, scenario: Scenario) -> None:
    headings = FIGURES
    if scenario.cycling:
        headings = {key: heading for key, heading in CYCLING_FIGURES.items() if key != "ceiling_ah"}
    table = Table(title=Text(title))
    table.add_column("Balancer", no_wrap=True)
    for heading in headings.values():
        table.add_column(heading, justify="right")
    for outcome, figures in rows:
        table.add_row(outcome.name, *(_text(key, figures[key]) for key in headings))
    Console().print(table)
    minutes = f"{scenario.duration_s / 60:.0f} min"
    if not scenario.cycling:
        print(f"Each ran for up to {minutes}; - is not balanced by then.")
    else:
        ceiling_ah = comparison.ceiling_ah(scenario)
        print(f"The calculated ceiling is {ceiling_ah:g} Ah, the cells' mean true capacity.")
        if not all(outcome.cycles for outcome, _ in rows):
            print(f"Each ran for up to {minutes}; - had finished no discharge by then.")
    for outcome, _ in rows:
        if outcome.remarks:
            print(f"{outcome.name}: {'; '.join(outcome.remarks)}")
