"""Runs a scenario to its end, keeping a row a second, and sums it up."""

import csv
import json
import math
import os
from array import array
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from evencell.errors import InputError
from evencell.sim.simulation import Simulation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

OUTPUTS = ("trace.csv", "summary.json", "plot.png")
Progress = Callable[[float], None]  # takes the seconds simulated so far; may raise KeyboardInterrupt
_FLAGS = ("balancing", "charge_allowed", "discharge_allowed")


@dataclass(frozen=True, repr=False)
class Result:
    """A run: `summary` is summary.json, and `trace` is trace.csv."""

    columns: dict[str, np.ndarray]  # the trace's numbers
    faults: list[str]
    summary: dict[str, Any]

    def __repr__(self) -> str:
        return f"<Result of {self.summary['scenario']}: {len(self.faults)} rows>"

    @cached_property
    def trace(self) -> dict[str, np.ndarray]:
        """An array for each column, with a row a second."""
        return {**self.columns, "faults": np.array(self.faults)}

    def cells(self, quantity: str) -> np.ndarray:
        """Rows by cells, for "v", "soc" or "soc_est"."""
        known = [name.removeprefix("cell1_") for name in self.columns if name.startswith("cell1_")]
        if quantity not in known:
            raise InputError(f"cells: unknown quantity {quantity!r}; expected one of {', '.join(known)}")
        return np.column_stack(
            [self.columns[f"cell{i + 1}_{quantity}"] for i in range(self.summary["cells"])]
        )

    def plot(self, out: str | os.PathLike[str] | None = None) -> "Figure":
        """Draw the run into a .png, .svg or .pdf file or, without one, on the screen."""
        from evencell.plotting import plot_run

        title = f"{self.summary['scenario']} (simulated)"
        path = None if out is None else Path(out)
        return plot_run(self.columns, self.faults, path, title, self.summary["limits"])

    def write(self, out: str | os.PathLike[str]) -> None:
        """Write trace.csv, summary.json and plot.png into this folder."""
        out = Path(out)
        trace, summary, plot = (out / name for name in OUTPUTS)
        out.mkdir(parents=True, exist_ok=True)
        forms = [
            "%d" if name in ("time_s", *_FLAGS) else "%.5f" if "soc" in name else "%.4f"
            for name in self.columns
        ]
        form = ",".join(forms) + ",%s\r\n"
        with trace.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerow([*self.columns, "faults"])
            file.writelines(form % row for row in zip(*self.columns.values(), self.faults, strict=True))
        summary.write_text(json.dumps(self.summary, indent=2) + "\n", encoding="utf-8")
        self.plot(plot)


class Interrupted(KeyboardInterrupt):
    """Ctrl-C ended a run. `result` holds what had been simulated."""

    def __init__(self, result: Result) -> None:
        super().__init__(f"after {result.summary['duration_s']} simulated seconds")
        self.result = result


def record(simulation: Simulation, progress: Progress = lambda _: None) -> Result:
    scenario, plant, clock = simulation.scenario, simulation.plant, simulation.clock
    cells, zero_us = len(plant.cells), simulation.timeline.zero_us
    rows, faults = array("d"), []
    unknown = [math.nan] * cells
    usable_before_ah = _usable_ah(simulation)
    ended_by = "interrupt"

    def take_row() -> None:
        nonlocal ended_by
        plant.now()
        estimates, names = simulation.runtime.probe() if simulation.mcu.alive else (None, [])
        balancing = plant.balancing or plant.balanced_us > max(clock.now_us - 1_000_000, 0)
        outputs = plant.outputs
        rows.extend((len(faults), plant.current_a + plant.converter.charger_a, *plant.volts))
        rows.extend([cell.soc for cell in plant.cells])
        rows.extend([soc / 10_000 for soc in estimates] if estimates else unknown)
        rows.extend((balancing, outputs["charge"], outputs["discharge"], plant.conditions["temperature_c"]))
        faults.append(" ".join(names))
        idle_s = (clock.now_us - max(plant.balanced_us, zero_us)) / 1e6
        if len(faults) > scenario.duration_s or idle_s >= (scenario.end_after_idle_s or math.inf):
            ended_by = "duration" if len(faults) > scenario.duration_s else "idle"
            simulation.stop_early()
        else:
            alarm.set(clock.now_us + 1_000_000)
        if len(faults) % 16 == 0:
            try:
                progress(len(faults))
            except KeyboardInterrupt:  # this is the firmware's thread, which would take it for its own
                simulation.stop_early()

    alarm = clock.alarm(take_row)
    alarm.set(zero_us)
    try:
        simulation.run_to(scenario.duration_s + 1)
    except KeyboardInterrupt:
        if not faults:
            raise
        ended_by = "interrupt"

    per_cell = [f"cell{i + 1}_{quantity}" for quantity in ("v", "soc", "soc_est") for i in range(cells)]
    names = ["time_s", "current_a", *per_cell, *_FLAGS, "temp_c"]
    count = len(faults)  # a second Ctrl-C does not wait for the firmware to stop
    table = np.frombuffer(rows[: count * len(names)]).reshape(-1, len(names))
    result = Result(
        dict(zip(names, table.T, strict=True)), faults[:count], {"scenario": scenario.name, "cells": cells}
    )
    result.summary.update(_summary(simulation, result), usable_before_ah=usable_before_ah, ended_by=ended_by)
    if ended_by == "interrupt":
        raise Interrupted(result)
    return result


def _usable_ah(simulation: Simulation) -> float:
    """What the string can pass between its first cell being full and its first being empty."""
    cells = simulation.plant.cells
    return round(
        min(c.soc * c.capacity_ah for c in cells) + min((1 - c.soc) * c.capacity_ah for c in cells), 4
    )


def _summary(simulation: Simulation, result: Result) -> dict[str, Any]:
    plant, profile = simulation.plant, simulation.scenario.profile
    spread_mv, spread_pct = (
        1000 * np.ptp(result.cells("v"), axis=1),
        100 * np.ptp(result.cells("soc"), axis=1),
    )
    balancing = np.flatnonzero(result.columns["balancing"])
    settings = profile.firmware_settings()
    return {
        "simulated": True,
        "profile": profile.name,
        "board": simulation.configuration.board.name,
        "target": simulation.runtime.name,
        "duration_s": len(result.faults) - 1,
        "spread_before_mv": round(float(spread_mv[0]), 1),
        "spread_after_mv": round(float(spread_mv[-1]), 1),
        "soc_spread_before_pct": round(float(spread_pct[0]), 2),
        "soc_spread_after_pct": round(float(spread_pct[-1]), 2),
        "balancing_s": len(balancing),
        "last_balancing_s": int(balancing[-1]) if len(balancing) else None,
        "energy_lost_mwh": round(plant.lost_j / 3.6, 1),
        "peak_current_a": round(plant.peak_a, 2),
        **plant.converter.summary(),
        "usable_after_ah": _usable_ah(simulation),
        "faults": list(dict.fromkeys(" ".join(dict.fromkeys(result.faults)).split())),
        "resets": simulation.resets,
        "violations": plant.violations,
        "crashes": simulation.crashes,
        "limits": {name: getattr(settings, name) for name in profile.limits},
    }
