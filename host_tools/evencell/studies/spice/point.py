"""A moment of a scenario at which the firmware switches: its gates, and the cells as they then are."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

from evencell.config.profile import Profile
from evencell.errors import EvencellError, InputError, warn
from evencell.sim.pack.converters import Converter
from evencell.sim.scenario import Scenario
from evencell.sim.signals import Pattern
from evencell.sim.simulation import Simulation
from evencell.studies import waveforms

_LOOK_EVERY_S = 0.13  # out of step with the firmware's pause each second
_WAIT_S = (60, 3600)  # the least and the most; between them, to the scenario's end

Highs = dict[str, list[tuple[float, float]]]


@dataclass(frozen=True)
class Point:
    title: str
    profile: Profile
    time_s: float
    gates_from: str
    period_s: float
    highs: Highs  # of each gate that is ever on: rise and fall, in seconds from the period's first edge
    volts: list[float]  # of each cell, with the pack's current but without the stage's
    ohms: list[float]
    converter: Converter  # the averaged model, which also knows the mains
    patterns: Sequence[Pattern]

    @property
    def model_a(self) -> list[float]:
        return self.converter.currents(self.patterns, [], self.volts, self.ohms)

    def value(self, key: str) -> float:
        """A [circuit] key in henries, farads or ohms."""
        return (
            self.profile.circuit[key] * {"uh": 1e-6, "nh": 1e-9, "nf": 1e-9, "mohm": 1e-3}[key.split("_")[-1]]
        )

    @property
    def cell_ohm(self) -> float:
        return sum(self.ohms) / len(self.ohms)

    @property
    def first_pulse_s(self) -> float:
        return min(fall for highs in self.highs.values() for _, fall in highs)


def find(scenario: Scenario, from_s: float = 0, board: str | None = None) -> Point:
    """The first such moment from `from_s` on, but not within the charger's soft start."""
    profile = scenario.profile
    if not profile.topology.stages(profile.cells):
        raise InputError(
            f"{scenario.name} has no switched circuit: its monitors only bleed through resistors"
        )
    if not 0 <= from_s <= scenario.duration_s:
        raise InputError(f"--at must be from 0 to the scenario's duration_s, which is {scenario.duration_s}")
    end_s = from_s + min(max(scenario.duration_s - from_s, _WAIT_S[0]), _WAIT_S[1])
    with Simulation(scenario, board=board) as simulation:
        reason = ""
        for step in range(round((end_s - from_s) / _LOOK_EVERY_S)):
            simulation.run_to(from_s + step * _LOOK_EVERY_S)
            app = getattr(simulation.runtime, "app", None)
            report = app.controller.report() if app else {}
            reason = report.get("charger_reason") or report.get("balance_reason") or reason
            reason = reason or "balancing is off" * (report.get("balance") == "off")
            if report.get("pfc") != "soft_start" and simulation.plant.switching:
                return _now(simulation)
    raise EvencellError(
        f"the firmware did not switch between {from_s:g} and {end_s:g} s of {scenario.name}: "
        + (reason or "it saw no need. Give the cells a wider spread, or choose a later time with --at")
    )


def _now(simulation: Simulation) -> Point:
    scenario, plant = simulation.scenario, simulation.plant.now()
    captures = waveforms.capture(simulation)
    if len({round(capture.period_ns) for capture in captures}) > 1:
        raise EvencellError("the stages switch at different frequencies, so the circuit has no one period")
    highs: Highs = {}
    for capture in captures:
        edges = itertools.accumulate((ns / 1e9 for ns, _ in capture.steps), initial=0.0)
        for span, (_, on) in zip(itertools.pairwise(edges), capture.steps, strict=True):
            for gate in sorted(on):
                highs.setdefault(gate, []).append(span)
        highs |= {gate: [(0.0, capture.period_ns / 1e9)] for gate in sorted(capture.held)}
    for failure in simulation.failures:
        warn(f"the simulator found a failure {failure}")
    volts = [cell.emf_v + cell.r0_ohm * plant.current_a for cell in plant.cells]
    ohms = [cell.r0_ohm for cell in plant.cells]
    return Point(
        f"{scenario.name} on {simulation.configuration.board.name}, at {simulation.time_s:.1f} s",
        scenario.profile,
        simulation.time_s,
        captures[0].source,
        captures[0].period_ns / 1e9,
        highs,
        volts,
        ohms,
        plant.converter,
        plant.patterns,
    )
