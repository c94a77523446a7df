"""Averaged models of the power stages. Each sees gate patterns and cell voltages, never the firmware."""

import functools
import importlib
import itertools
import math
from collections.abc import Sequence
from typing import Any

from evencell.sim.signals import Pattern

BODY_DIODE_V = 0.7  # of a MOSFET
LEAST_DEAD_S = 15e-9
MOST_FLUX = 1.05  # of a bridge's steady peak; rounding half a pulse to whole clock cycles takes up to 2 %


class Converter:
    """Currents are positive into a cell."""

    def __init__(self, circuit: dict[str, int], cells: int) -> None:
        self.circuit = circuit
        self.cells = cells
        self.mains_v = 0.0
        self.mains_hz = 50.0
        self.charger_a = 0.0  # what a built-in charger feeds its window, as of the last `currents`
        self.peak_a = 0.0  # the highest instantaneous current, likewise
        self.input_w = 0.0  # drawn from the mains, likewise
        self.damage = ""  # `currents` sets this if the gates would do harm at these voltages

    def forbidden(self, patterns: Sequence[Pattern]) -> str:
        """Why these gates would do damage, if so. Asked after every change of a pin."""
        return ""

    def balancing(self, patterns: Sequence[Pattern]) -> bool:
        return any(pattern.period_s for pattern in patterns)

    def currents(
        self, patterns: Sequence[Pattern], bleeding: list[int], volts: list[float], ohms: list[float]
    ) -> list[float]:
        """Each cell is `volts` behind `ohms`. `bleeding` lists the cells whose bleed output is on."""
        raise NotImplementedError

    def overcurrent(self, patterns: Sequence[Pattern]) -> bool:
        """Whether the circuit's own comparator raises the board's trip input."""
        return False

    def summary(self) -> dict[str, Any]:
        """This circuit's own figures for a run's summary."""
        return {}

    def sense(self, role: str, time_s: float) -> float:
        """One of the topology's own inputs: a level, or a share of the ADC's range."""
        raise NotImplementedError

    def next_edge_s(self, role: str, time_s: float) -> float:
        """When such a digital input next changes."""
        return math.inf


def load(name: str, circuit: dict[str, int], cells: int) -> Converter:
    return importlib.import_module(f"{__name__}.{name}").Model(circuit, cells)


def bridge_fault(pattern: Pattern) -> str:
    if any(len(on) > 1 for _, on in pattern.steps):
        return f"gates {' and '.join(sorted(pattern.gates))} overlap"
    for gate in pattern.gates:
        if pattern.on_time_s(gate) >= 0.55 * pattern.period_s:
            return f"gate {gate} is held high"
    gaps = pattern.gaps_s()
    if len(pattern.gates) == 2 and (len(gaps) < 2 or min(gaps) < LEAST_DEAD_S):
        return "no dead time"
    return ""


def start_fault(pattern: Pattern) -> str:
    """Why this start of a bridge would saturate its core, if so."""
    if len(pattern.gates) < 2:
        return ""
    gates = " and ".join(sorted(pattern.gates))
    if not pattern.from_rest:
        return f"gates {gates} start before the core's flux has gone"
    if (flux := peak_flux(pattern)) > MOST_FLUX:
        return f"the start of gates {gates} takes the core to {flux:.2f} times its steady flux"
    return ""


def peak_flux(pattern: Pattern) -> float:
    """A bridge's highest flux from its first edge on, over its steady peak.

    A whole pulse takes the flux from one steady peak to the other. Unequal on-times do not walk it away,
    because they drive a direct current whose drop makes up the difference.
    """
    per_s = {
        gate: swing / pattern.on_time_s(gate) for gate, swing in zip(pattern.gates, (2, -2), strict=True)
    }
    moves = (seconds * per_s[gate] for seconds, on in pattern.opening + pattern.steps for gate in on)
    return max(map(abs, itertools.accumulate(moves)))


@functools.lru_cache(maxsize=256)
def lone_gate(*patterns: Pattern) -> str:
    """Without its partner's, each pulse of a bridge's gate starts from no flux."""
    for pattern in patterns:
        if pattern.period_s and len(pattern.gates) == 1:
            return f"gate {min(pattern.gates)} switches alone, which takes the core to twice its steady flux"
    return ""


@functools.lru_cache(maxsize=256)
def bridge_timing(pattern: Pattern, first: str, second: str) -> tuple[float, float, float] | None:
    """Frequency, the first gate's duty with the dead time shared out, and that dead time; if both switch."""
    first_s, second_s = pattern.on_time_s(first), pattern.on_time_s(second)
    if not (first_s and second_s):
        return None
    dead_s = (pattern.period_s - first_s - second_s) / 2
    return 1 / pattern.period_s, (first_s + dead_s) / pattern.period_s, dead_s


def magnetize(henry: float, ohm: float, volts: float, seconds: float) -> tuple[float, float]:
    """The peak current, and the charge drawn."""
    peak_a = max(volts, 0) / ohm * -math.expm1(-seconds * ohm / henry)
    return peak_a, (max(volts, 0) * seconds - henry * peak_a) / ohm


def demagnetize(henry: float, ohm: float, volts: float, amps: float) -> tuple[float, float]:
    """The time until the current ends, and the charge delivered."""
    seconds = henry / ohm * math.log1p(amps * ohm / volts)
    return seconds, (henry * amps - volts * seconds) / ohm
