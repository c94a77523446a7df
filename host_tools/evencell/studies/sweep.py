"""One scenario, run for every combination of the values of one or two of its keys."""

import functools
import itertools
import json
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from evencell import output
from evencell.config.boardfile import load_board
from evencell.config.configuration import Configuration
from evencell.errors import InputError
from evencell.sim import trace
from evencell.sim.result import Interrupted
from evencell.sim.scenario import Scenario, Source, load_scenario, warn_of_late_events
from evencell.sim.simulation import Simulation
from evencell.studies import parallel

MOST_RUNS = 10_000
# The summary's figures that are printed and drawn, where a run has them.
FIGURES = {
    "spread_after_mv": "Spread after (mV)",
    "soc_spread_after_pct": "SOC spread after (points)",
    "balancing_s": "Balancing time (s)",
    "energy_lost_mwh": "Energy lost (mWh)",
    "peak_current_a": "Peak current (A)",
    "usable_after_ah": "Usable capacity (Ah)",
    "power_factor": "Power factor",
}


@dataclass
class Run:
    values: dict[str, Any]  # of the swept keys
    scenario: Scenario
    summary: dict[str, Any] | None = None  # until it has run

    @property
    def label(self) -> str:
        return ", ".join(f"{key}={text(value)}" for key, value in self.values.items())

    @property
    def finished(self) -> bool:
        return self.summary is not None and self.summary["ended_by"] != "interrupt"

    @property
    def failures(self) -> list[str]:
        return self.summary["violations"] + self.summary["crashes"] if self.summary else []


def plan(source: Source, grid: Mapping[str, Sequence[Any]], changes: Mapping[str, Any]) -> list[Run]:
    """Every run, checked, so that a bad value is refused before anything is simulated."""
    if not 1 <= len(grid) <= 2:
        raise InputError(f"a sweep takes one or two keys, not {len(grid)}; fix the others with --set")
    for key, values in grid.items():
        if key in changes:
            raise InputError(f"{key} is both swept and set")
        if not values:
            raise InputError(f"{key} has no values")
    if (count := math.prod(map(len, grid.values()))) > MOST_RUNS:
        raise InputError(f"that makes {count} runs, and a sweep holds at most {MOST_RUNS}")
    runs = []
    for combination in itertools.product(*grid.values()):
        values = dict(zip(grid, combination, strict=True))
        scenario = load_scenario(source, {**changes, **values})
        Configuration(load_board(scenario.board), scenario.profile)  # refuses a board without the pins
        warn_of_late_events(scenario)
        runs.append(Run(values, scenario))
    return runs


def simulate(runs: list[Run], progress: trace.Progress = lambda _: None, workers: int | None = None) -> None:
    """Give each run its summary, also as far as it got before Ctrl-C. `progress` counts runs."""
    summaries: dict[int, dict[str, Any]] = {}
    try:
        parallel.run_all(
            [functools.partial(_summary, run.scenario) for run in runs], summaries, progress, workers
        )
    finally:
        for place, summary in summaries.items():
            runs[place].summary = summary
            if summary["ended_by"] in ("idle", "cycles"):
                warn_of_late_events(runs[place].scenario, summary["duration_s"])


def _summary(scenario: Scenario, progress: trace.Progress) -> dict[str, Any]:
    with Simulation(scenario) as simulation:
        try:
            result = trace.record(simulation, lambda done_s: progress(done_s / scenario.duration_s))
        except Interrupted as interrupted:
            return interrupted.result.summary
    with suppress(KeyboardInterrupt):  # too late to matter
        progress(1)
    return result.summary


def text(value: Any) -> str:
    """For a cell of a table."""
    if isinstance(value, list) and all(isinstance(each, str) for each in value):
        return "; ".join(" ".join(each.split()) for each in value)
    return "" if value is None else value if isinstance(value, str) else json.dumps(value, default=str)


def write_table(runs: list[Run], path: Path) -> None:
    """A row for each run that has a summary. A figure named like a swept key gets `run_` before it."""
    rows = []
    for run in runs:
        if run.summary:
            figures = {key: value for key, value in run.summary.items() if not isinstance(value, dict)}
            row = run.values | {f"run_{key}" if key in run.values else key: figures[key] for key in figures}
            rows.append({key: value if _is_number(value) else text(value) for key, value in row.items()})
    output.write_csv(path, dict.fromkeys(key for row in rows for key in row), rows)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)
