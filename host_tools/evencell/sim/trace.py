"""Runs a scenario to its end, keeping a row a second, and sums it up."""

import math
import operator
import sys
from array import array
from collections.abc import Callable
from typing import Any

import numpy as np

from evencell.sim import account
from evencell.sim.mains import MainsRows
from evencell.sim.result import FLAGS, WORDS, Interrupted, Result
from evencell.sim.runtime import Seen
from evencell.sim.simulation import Simulation

Progress = Callable[[float], None]  # takes the seconds simulated so far; may raise KeyboardInterrupt
_CHARGER_WORDS = ("charger", "charger_reason")
_WHOLE_BP = 10_000


class _Rows:
    """The trace as it grows."""

    def __init__(self, simulation: Simulation) -> None:
        self.faults: list[str] = []  # the last part of a row to be added
        self._simulation = simulation
        self._numbers = array("d")
        self._words: list[str] = []
        self._stage_as: list[float] = []  # at the row before
        self._unknown = [math.nan] * len(simulation.plant.cells)
        self._mains = MainsRows() if simulation.scenario.profile.topology.has_charger else None
        self._word_names = WORDS + (_CHARGER_WORDS if self._mains else ())

    def take(self) -> None:
        simulation, add = self._simulation, self._numbers.extend
        plant = simulation.plant.now()
        seen = Seen(*simulation.runtime.probe()) if simulation.mcu.alive else Seen()
        balancing = plant.balancing or plant.balanced_us > max(plant.clock.now_us - 1_000_000, 0)
        outputs = plant.outputs
        add((len(self.faults), plant.current_a + plant.converter.charger_a, *plant.volts))
        add([cell.soc for cell in plant.cells])
        add(self._scaled(seen.soc_bp))
        add((balancing, outputs["charge"], outputs["discharge"], plant.conditions["temperature_c"]))
        add(map(operator.sub, plant.stage_as, self._stage_as or plant.stage_as))
        self._stage_as = plant.stage_as.copy()
        add(self._scaled(seen.sigma_bp))
        add(self._scaled(seen.capacity_bp, simulation.scenario.profile.capacity_ah))
        charge_ma, discharge_ma = simulation.allowed_ma()
        pack_soc = math.nan if seen.pack_soc_bp is None else seen.pack_soc_bp / _WHOLE_BP
        add((pack_soc, charge_ma / 1000, discharge_ma / 1000))
        add((*(seen.resistance_pct or self._unknown), seen.limiting_cell or math.nan))
        self._words += map(sys.intern, (str(seen.state), str(seen.reason), " ".join(seen.warnings)))
        if self._mains:
            self._mains.take(plant)
            self._words += map(sys.intern, seen.charger)
        self.faults.append(" ".join(seen.faults))

    def _scaled(self, shares_bp: list[int] | None, whole: float = 1) -> list[float]:
        return [whole * share / _WHOLE_BP for share in shares_bp] if shares_bp else self._unknown

    def result(self, summary: dict[str, Any]) -> Result:
        def per_cell(*quantities: str) -> list[str]:
            return [f"cell{i + 1}_{quantity}" for quantity in quantities for i in range(len(self._unknown))]

        names = ["time_s", "current_a", *per_cell("v", "soc", "soc_est"), *FLAGS, "temp_c"]
        names += per_cell("stage_a", "soc_sigma", "capacity_ah_est")
        names += ["pack_soc_est", "charge_limit_a", "discharge_limit_a"]
        names += [*per_cell("resistance_pct_est"), "limiting_cell"]
        count = len(self.faults)  # a second Ctrl-C does not wait for the firmware to stop
        table = np.frombuffer(self._numbers[: count * len(names)]).reshape(-1, len(names))
        words = {
            name: self._words[i :: len(self._word_names)][:count] for i, name in enumerate(self._word_names)
        }
        columns = dict(zip(names, table.T, strict=True)) | (self._mains.columns(count) if self._mains else {})
        inverter = self._simulation.timeline.inverter
        frames = inverter.log.copy() if inverter and inverter.keeps_log else None
        return Result(columns, self.faults[:count], summary, words, frames)


def record(simulation: Simulation, progress: Progress = lambda _: None) -> Result:
    scenario, clock, rows = simulation.scenario, simulation.clock, _Rows(simulation)
    usable_before_ah = _usable_ah(simulation)
    ended_by = ""

    def take_row() -> None:
        nonlocal ended_by
        rows.take()
        count = len(rows.faults)
        ended_by = "duration" if count > scenario.duration_s else _early_end(simulation)
        if ended_by:
            simulation.stop_early()
        else:
            alarm.set(clock.now_us + 1_000_000)
        if count % 16 == 0:
            try:
                progress(count)
            except KeyboardInterrupt:  # this is the firmware's thread, which would take it for its own
                simulation.stop_early()

    alarm = clock.alarm(take_row)
    alarm.set(simulation.timeline.zero_us)
    simulation.watchers.append(alarm)
    try:
        simulation.run_to(scenario.duration_s + 1)
    except KeyboardInterrupt:
        if not rows.faults:
            raise
        ended_by = ""

    result = rows.result({"scenario": scenario.name, "cells": scenario.profile.cells})
    plant, cycler = simulation.plant, simulation.timeline.cycler
    result.summary.update(
        _summary(simulation, result),
        usable_before_ah=usable_before_ah,
        ended_by=ended_by or "interrupt",
        efficiency_pct=round(100 * plant.given_j / plant.taken_j, 1) if plant.taken_j else None,
        cycles=cycler.summary() if cycler else [],
        capacity_ah=list(scenario.capacity_ah),
        capacity_ah_est=_last_learned_ah(result),
        reasons=account.hindrances(result.columns, result.words, np.ptp(result.cells("soc"), axis=1)),
        **account.charging(result.columns, result.words, result.cells("v"), result.cells("stage_a")),
        cell_caveat=_caveat(simulation),
    )
    if not ended_by:
        raise Interrupted(result)
    return result


def _caveat(simulation: Simulation) -> str:
    """What was not measured in the cell types of this run."""
    cells = simulation.scenario.profile.cell, simulation.scenario.plant.cell
    return "; ".join(dict.fromkeys(f"{cell.name}: {cell.caveat}" for cell in cells if cell and cell.caveat))


def _early_end(simulation: Simulation) -> str:
    """Why the run is over before its duration, if so."""
    timeline = simulation.timeline
    if timeline.cycler:
        return "cycles" if timeline.cycler.done else ""
    idle_s = (simulation.clock.now_us - max(simulation.plant.balanced_us, timeline.zero_us)) / 1e6
    return "idle" if idle_s >= (simulation.scenario.end_after_idle_s or math.inf) else ""


def _last_learned_ah(result: Result) -> list[float] | None:
    learned = result.cells("capacity_ah_est")
    known = np.flatnonzero(np.isfinite(learned[:, 0]))
    return learned[known[-1]].round(4).tolist() if len(known) else None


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
