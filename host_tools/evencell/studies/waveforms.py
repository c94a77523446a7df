"""The gate waveforms that a profile's firmware really programs, and their measurements."""

import dataclasses
import itertools
from dataclasses import dataclass

from evencell.config.configuration import Configuration
from evencell.errors import EvencellError, InputError
from evencell.sim.mcu.rp2 import CLOCK_HZ, Rp2
from evencell.sim.pack.cells import soc_at_rest
from evencell.sim.scenario import Event, Scenario
from evencell.sim.signals import Pattern
from evencell.sim.simulation import Simulation
from evencell.studies.pio_emulation import PioBlock

PERIODS = 3


@dataclass(frozen=True)
class Capture:
    """One stage in one mode. `changes` is (nanoseconds, the gates on from then), from a rising edge.

    `changes` holds steady periods. `burst` is the same from the very first edge, and so a period longer.
    """

    title: str
    source: str
    gates: list[str]
    changes: list[tuple[float, frozenset[str]]]
    burst: list[tuple[float, frozenset[str]]] = dataclasses.field(default_factory=list)

    def pulses(self, gate: str) -> list[tuple[float, float]]:
        """Rise and fall of each whole pulse."""
        levels = [(ns, gate in on) for ns, on in self.changes]
        edges = [next(group) for _, group in itertools.groupby(levels, key=lambda level: level[1])]
        return [(rise[0], fall[0]) for rise, fall in itertools.pairwise(edges) if rise[1]]

    @property
    def held(self) -> frozenset[str]:
        return frozenset.intersection(*(on for _, on in self.changes))

    @property
    def period_ns(self) -> float:
        return self.changes[-1][0] / PERIODS

    @property
    def steps(self) -> list[tuple[float, frozenset[str]]]:
        """How long each set of switching gates is on, through one period."""
        steps = [(end - ns, on - self.held) for (ns, on), (end, _) in itertools.pairwise(self.changes)]
        return steps[: len(steps) // PERIODS]

    def describe(self) -> str:
        lines = [f"{self.title} ({self.source})", f"  frequency   {1e9 / self.period_ns:.1f} Hz"]
        phases = [(ns, on) for ns, on in self.steps if on]
        lines += [f"  on-time     {ns:.0f} ns  {' + '.join(sorted(on))}" for ns, on in phases]
        if self.burst:
            lines.append(f"  first pulse {self.burst[1][0]:.0f} ns")
        if len(phases) > 1:
            gaps = " and ".join(f"{ns:.0f}" for ns, on in self.steps if not on)
            lines.append(f"  dead times  {gaps or 0} ns")
        if len(self.gates) == 2:
            lines.append(f"  symmetry    on-times differ by {abs(phases[0][0] - phases[1][0]):.0f} ns")
            lines.append(f"  overlap     {sum(ns for ns, on in phases if len(on) > 1):.0f} ns")
        if self.held:
            lines.append(f"  held on     {' + '.join(sorted(self.held))}")
        return "\n".join(lines)


def capture_profile(configuration: Configuration) -> list[Capture]:
    """Runs the firmware on a pack that needs balancing, and on the mains if it has a charger."""
    profile = configuration.profile
    if not configuration.stages:
        raise InputError(
            f"profile {profile.name} has no gates on the board: the monitors switch its resistors"
        )
    settings = {key: value for key, value in profile.settings.items() if not key.endswith("_auto")}
    profile = dataclasses.replace(profile, settings=settings)
    ramp = [i / (profile.cells - 1) for i in range(profile.cells)]
    near_full = [soc_at_rest(profile.cell, (profile.limits["full_mv"] - 160 + 100 * x) / 1000) for x in ramp]
    modes = (
        {"": ()}
        if "mains" not in profile.topology.inputs
        else {"equalizing": (), "charging": (Event(0, {"mains_v": 100}),)}
    )
    captures = []
    for mode, events in modes.items():
        reason = ""
        for soc in [0.5 + 0.1 * x for x in ramp], near_full, [0.05 + 0.9 * x for x in ramp]:
            scenario = Scenario(
                "gates", profile, 60, tuple(soc), (profile.capacity_ah,) * profile.cells, events
            )
            with Simulation(scenario, board=configuration.board) as simulation:
                if _run_until_switching(simulation):
                    captures += capture(simulation, mode)
                    break
                reason = reason or simulation.runtime.app.controller.reason  # type: ignore[attr-defined]
        else:
            raise EvencellError(
                f"the firmware never switched with this profile; {reason or 'it saw no need'}"
            )
    return captures


def _run_until_switching(simulation: Simulation) -> bool:
    for step in range(30):
        simulation.run_to(15.05 + 0.3 * step)
        if any(pattern.period_s for pattern in simulation.plant.patterns):
            return True
    return False


def capture(simulation: Simulation, mode: str = "") -> list[Capture]:
    """Each stage that is switching now."""
    captures = []
    configuration, mcu = simulation.configuration, simulation.mcu
    for stage, spec, pattern in zip(
        configuration.stages, configuration.wiring.stages, simulation.plant.patterns, strict=True
    ):
        if not pattern.period_s:
            continue
        if isinstance(mcu, Rp2):
            source, changes = (
                "emulated PIO at 125 MHz",
                _from_pio(mcu, dict(zip(stage.gates, spec[1], strict=True)), pattern),
            )
        else:
            source, changes = "decoded from TIM8's registers", _from_timer(pattern)
        gates = [gate for gate in stage.gates if any(gate in on for _, on in changes)]
        title = mode or ("/".join(gates) if len(gates) > 1 else f"{gates[0]}, the source cell's switch")
        captures.append(Capture(title, source, gates, _periods(changes, 1), _periods(changes, 0)))
    return captures


def _from_pio(mcu: Rp2, pins: dict[str, int], pattern: Pattern) -> list[tuple[float, frozenset[str]]]:
    steady = frozenset(gate for gate, pin in pins.items() if mcu.harness.signals[pin] == 1)
    edges = PioBlock(mcu.machines).run(round((PERIODS + 2.5) * pattern.period_s * CLOCK_HZ))
    changes = [
        (cycle * 1e9 / CLOCK_HZ, steady | {g for g, pin in pins.items() if levels >> pin & 1})
        for cycle, levels in edges
    ]
    return [next(group) for _, group in itertools.groupby(changes, key=lambda change: change[1])]


def _from_timer(pattern: Pattern) -> list[tuple[float, frozenset[str]]]:
    steps = pattern.opening + pattern.steps * (PERIODS + 2)
    starts = itertools.accumulate((seconds * 1e9 for seconds, _ in steps), initial=0.0)
    return [(ns, on) for ns, (_, on) in zip(starts, steps, strict=False)]


def _periods(changes: list[tuple[float, frozenset[str]]], skip: int) -> list[tuple[float, frozenset[str]]]:
    """To the end of the steady periods that are shown, without the first `skip` periods of the burst."""
    idle = frozenset.intersection(*(on for _, on in changes))
    first = next(on for _, on in changes if on != idle)
    starts = [i for i, (_, on) in enumerate(changes) if on == first]
    kept = changes[starts[skip] : starts[PERIODS + 1] + 1]
    return [(ns - kept[0][0], on) for ns, on in kept]
