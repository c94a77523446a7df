"""Runs a scenario to its end, keeping a row a second, and sums it up."""

import csv
import json
import math
from array import array
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from evencell.sim.simulation import Simulation

OUTPUTS = ("trace.csv", "summary.json", "plot.png")
Progress = Callable[[float], None]  # takes the seconds simulated so far
_FLAGS = ("balancing", "charge_allowed", "discharge_allowed")


@dataclass(frozen=True)
class Result:
    columns: dict[str, np.ndarray]
    faults: list[str]
    summary: dict[str, Any]

    def cells(self, quantity: str) -> np.ndarray:
        """Rows by cells, for "v", "soc" or "soc_est"."""
        return np.column_stack(
            [self.columns[f"cell{i + 1}_{quantity}"] for i in range(self.summary["cells"])]
        )

    def write(self, out: Path) -> None:
        from evencell.plotting import plot_run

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
        title = f"{self.summary['scenario']} (simulated)"
        plot_run(self.columns, self.faults, plot, title, self.summary["limits"])


def record(simulation: Simulation, progress: Progress = lambda _: None) -> Result:
    scenario, plant, clock = simulation.scenario, simulation.plant, simulation.clock
    cells, zero_us = len(plant.cells), simulation.timeline.zero_us
    rows, faults = array("d"), []
    unknown = [math.nan] * cells
    usable_before_ah = _usable_ah(simulation)

    def take_row() -> None:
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
            simulation.stop_early()
        else:
            alarm.set(clock.now_us + 1_000_000)
        if len(faults) % 16 == 0:
            progress(len(faults))

    alarm = clock.alarm(take_row)
    alarm.set(zero_us)
    simulation.run_to(scenario.duration_s + 1)

    per_cell = [f"cell{i + 1}_{quantity}" for quantity in ("v", "soc", "soc_est") for i in range(cells)]
    names = ["time_s", "current_a", *per_cell, *_FLAGS, "temp_c"]
    table = np.frombuffer(rows).reshape(-1, len(names))
    result = Result(
        dict(zip(names, table.T, strict=True)), faults, {"scenario": scenario.name, "cells": cells}
    )
    result.summary.update(_summary(simulation, result), usable_before_ah=usable_before_ah)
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
