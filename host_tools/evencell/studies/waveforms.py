"""The gate waveforms that a profile's firmware really programs, and their measurements."""

import dataclasses
import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from evencell import reasons
from evencell.config.configuration import Configuration
from evencell.config.dead_ends import STARTS_ABOVE_MIN_V
from evencell.errors import EvencellError, InputError, warn
from evencell.sim import trace
from evencell.sim.mcu.rp2 import CLOCK_HZ, Rp2
from evencell.sim.pack.cells import soc_at_rest
from evencell.sim.result import Result
from evencell.sim.runtime import Seen
from evencell.sim.scenario import Event, Scenario
from evencell.sim.signals import Pattern
from evencell.sim.simulation import Simulation
from evencell.studies.pio_emulation import PioBlock

PERIODS = 3
_LOOK_US = 250_000  # between two looks at the gates
_STEADY_LOOKS = 20  # by then, a charger's soft start is over
_INTO_A_TICK_US = 50_000
_USUAL_MAINS_V = 100  # the paper's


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
    pins: dict[str, str] = dataclasses.field(default_factory=dict)  # by gate, as the board names them
    addresses: str = ""  # the levels of the decoders' pins, where the gates have decoders
    at_s: float | None = None  # in a scenario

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
        when = "" if self.at_s is None else f" at {self.at_s:.0f} s"
        lines = [f"{self.title}{when} ({self.source})", f"  frequency   {1e9 / self.period_ns:.1f} Hz"]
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
        if self.pins:
            lines.append(f"  pins        {', '.join(map(self.label, self.gates))}")
        if self.addresses:
            lines.append(f"  addresses   {self.addresses}")
        return "\n".join(lines)

    def label(self, gate: str) -> str:
        return f"{gate} ({self.pins[gate]})" if gate in self.pins else gate


def capture_profile(configuration: Configuration) -> list[Capture]:
    """Runs the firmware on a pack that needs balancing, and on the mains if it has a charger."""
    profile = configuration.profile
    _refuse_gateless(configuration)
    settings = {key: value for key, value in profile.settings.items() if not key.endswith("_auto")}
    configuration = Configuration(configuration.board, dataclasses.replace(profile, settings=settings))
    modes: dict[str, tuple[Event, ...]] = {"": ()}
    if profile.topology.has_charger:
        mains_v = max(_USUAL_MAINS_V, profile.firmware_settings().mains_min_v + 2 * STARTS_ABOVE_MIN_V)
        modes = {"equalizing": (), "charging": (Event(0, {"mains_v": mains_v}),)}
    captures, failures = [], []
    for mode, events in modes.items():
        found, reason = _capture_mode(configuration, mode, events)
        captures += found
        failures += [] if found else [f"{mode}: " * bool(mode) + reasons.explained(reason)]
    if not captures:
        raise EvencellError(f"the firmware never switched with this profile; {' '.join(failures)}")
    for failure in failures:
        warn(f"{profile.name}: the firmware never switched for {failure}")
    return captures


def _refuse_gateless(configuration: Configuration) -> None:
    if not configuration.stages:
        name = configuration.profile.name
        raise InputError(f"profile {name} has no gates on the board: the monitors switch its resistors")


def _capture_mode(
    configuration: Configuration, mode: str, events: tuple[Event, ...]
) -> tuple[list[Capture], str]:
    """On the first of three packs that makes it switch; or else nothing, and the firmware's first reason."""
    profile, reason = configuration.profile, ""
    ramp = [i / (profile.cells - 1) for i in range(profile.cells)]
    near_full = [soc_at_rest(profile.cell, (profile.limits["full_mv"] - 160 + 100 * x) / 1000) for x in ramp]
    for soc in [0.5 + 0.1 * x for x in ramp], near_full, [0.05 + 0.9 * x for x in ramp]:
        scenario = Scenario("gates", profile, 60, tuple(soc), (profile.capacity_ah,) * profile.cells, events)
        with Simulation(scenario, board=configuration.board) as simulation:
            if _run_until_switching(simulation):
                return capture(simulation, mode), ""
            reason = reason or Seen(*simulation.runtime.probe()).reason
    return [], reason or "cells from 5 to 95 % are too close together for its start setting"


def _run_until_switching(simulation: Simulation) -> bool:
    for step in range(30):
        simulation.run_to(15.05 + 0.3 * step)
        if simulation.plant.switching:
            return True
    return False


class Watch:
    """Runs a scenario, and captures each kind of pattern in it. A charger's windows count as one kind."""

    def __init__(self, simulation: Simulation) -> None:
        _refuse_gateless(simulation.configuration)
        self.captures: dict[tuple, Capture] = {}  # by kind
        self.titles: dict[tuple, str] = {}  # of every pattern of a charger
        self._simulation = simulation
        self._looks: Counter[tuple] = Counter()  # at each pattern
        self._steady: set[tuple] = set()  # kinds
        self._alarm = simulation.clock.alarm(self._look)
        self._alarm.set(simulation.timeline.zero_us + _INTO_A_TICK_US)

    def run(self, progress: trace.Progress = lambda _: None) -> Result:
        return trace.record(self._simulation, progress)

    def _look(self) -> None:
        simulation = self._simulation
        self._alarm.set(simulation.clock.now_us + _LOOK_US)
        for stage, pattern in enumerate(simulation.plant.patterns):
            steps = tuple(on for _, on in pattern.steps if on)
            if not pattern.period_s:
                continue
            self._looks[steps] += 1
            self.titles.setdefault(steps, _operation(steps))
            kind = tuple(frozenset(gate for gate in on if not _is_tap(gate)) for on in steps)
            settled = "S1" in steps[0] and self._looks[steps] == _STEADY_LOOKS and kind not in self._steady
            if settled or kind not in self.captures:
                self._steady |= {kind} if settled else set()
                found = _capture_stage(simulation, stage, self.titles[steps])
                self.captures[kind] = dataclasses.replace(found, at_s=simulation.time_s)


def _is_tap(gate: str) -> bool:
    return gate.startswith("SC")


def _operation(steps: Sequence[frozenset[str]]) -> str:
    """What a charger's pattern does. Empty for the other circuits."""
    windows = []
    for on in steps:
        taps = sorted(int(gate[2:]) for gate in on if _is_tap(gate))
        if len(taps) == 2:
            windows.append(f"cell {taps[0]}" if taps[1] - taps[0] == 1 else f"cells {taps[0]}-{taps[1] - 1}")
    if not windows:
        return ""
    return f"charging {windows[0]}" if "S1" in steps[0] else f"equalizing {' into '.join(windows)}"


def capture(simulation: Simulation, mode: str = "") -> list[Capture]:
    """Each stage that is switching now."""
    patterns = simulation.plant.patterns
    return [_capture_stage(simulation, stage, mode) for stage, each in enumerate(patterns) if each.period_s]


def _capture_stage(simulation: Simulation, index: int, mode: str) -> Capture:
    configuration, mcu = simulation.configuration, simulation.mcu
    stage, spec = configuration.stages[index], configuration.wiring.stages[index]
    pattern = simulation.plant.patterns[index]
    if isinstance(mcu, Rp2):
        source = "emulated PIO at 125 MHz"
        changes = _from_pio(mcu, dict(zip(stage.gates, spec[1], strict=True)), pattern)
    else:
        source, changes = "decoded from TIM8's registers", _from_timer(pattern)
    gates = [gate for gate in stage.gates if any(gate in on for _, on in changes)]
    title = mode or ("/".join(gates) if len(gates) > 1 else f"{gates[0]}, the source cell's switch")
    pins, addresses = _pins(simulation, index, gates)
    return Capture(title, source, gates, _periods(changes, 1), _periods(changes, 0), pins, addresses)


def _pins(simulation: Simulation, index: int, gates: list[str]) -> tuple[dict[str, str], str]:
    """Each gate's own pin, or else those that pulse it through a decoder; and the decoders' addresses."""
    configuration, levels = simulation.configuration, simulation.harness.signals
    uses, spec = configuration.wiring.uses, configuration.wiring.stages[index]
    names = {configuration.board.pin_id(name): name for name in uses}
    pins = {use.removeprefix("gate "): name for name, use in uses.items()}
    through: dict[str, list[str]] = {}
    addresses = []
    for members, *sides in spec[2] if spec[0] == "stm32_select" else ():
        for lines, pulse in zip(sides, spec[1], strict=False):
            if levels[pulse]:
                member = members[sum(1 << bit for bit, line in enumerate(lines) if levels[line])]
                through.setdefault(configuration.stages[index].gates[member], []).append(names[pulse])
                addresses += [f"{names[line]}={levels[line]}" for line in lines]
    pins |= {gate: f"via {' and '.join(pulses)}" for gate, pulses in through.items()}
    return {gate: pins[gate] for gate in gates}, " ".join(addresses)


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
