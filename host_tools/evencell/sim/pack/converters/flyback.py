"""The flyback with an LCD snubber (Energies 2017, 10, 1482), averaged. docs/circuits/flyback.md has it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from evencell.sim.pack.converters import Converter, demagnetize
from evencell.sim.signals import Pattern

DIODE_V = 0.5
SNUBBER_H = 1e-6  # the paper's
_PASSES = 3  # the snubber's voltage carries over from one period to the next, and settles within these
_LONGEST_ON_S = 250e-6  # the core is taken to saturate here


class Cycle(NamedTuple):
    drawn_a: float  # from the source, less what the snubber gives back
    returned_a: float  # to the whole pack
    peak_a: float
    busy_s: float  # until the core has reset


def cycle(
    circuit: dict[str, int],
    source_v: float,
    pack_v: float,
    cells: int,
    hz: float,
    on_s: float,
    source_ohm: float = 0.0,
    pack_ohm: float = 0.0,
) -> Cycle:
    """Half of `loop_mohm` is the switch, and half the winding. The pack's winding is its equal."""
    henry, leakage_h = circuit["magnetizing_uh"] / 1e6, circuit["leakage_nh"] / 1e9
    half_ohm, farad = circuit["loop_mohm"] / 2000, circuit["snubber_nf"] / 1e9
    on_ohm, whole_h = 2 * half_ohm + source_ohm, henry + leakage_h
    reflected_v = (pack_v + DIODE_V) / cells
    held_v = start_a = peak = drawn_c = returned_c = busy_s = 0.0
    for _ in range(_PASSES):
        # On: the snubber's inductor reverses its capacitor, and the core's current rises.
        held_v, drawn_c = _reverse(held_v, source_v, farad, half_ohm)
        peak = start_a + (source_v / on_ohm - start_a) * -math.expm1(-on_s * on_ohm / whole_h)
        drawn_c += (source_v * on_s - whole_h * (peak - start_a)) / on_ohm
        # Off: that current swings the capacitor back, until the pack's diode conducts.
        winding_v, amps, swing_s = _swing(
            held_v + DIODE_V, reflected_v * whole_h / henry, peak, whole_h, farad, half_ohm
        )
        # The leakage rings on into the capacitor, and takes some of the core's energy with it.
        reset_s, returned_c = demagnetize(henry, half_ohm + pack_ohm / cells**2, reflected_v, amps)
        over_v = amps * math.sqrt(leakage_h / farad) * _left(math.pi / 2, leakage_h, farad, 2 * half_ohm)
        top_v = min(reflected_v + math.hypot(winding_v - reflected_v, over_v), winding_v + returned_c / farad)
        returned_c -= farad * (top_v - winding_v)
        held_v, busy_s = top_v - DIODE_V, on_s + swing_s + reset_s
        # A capacitor that is left too high rings down through the winding into the source: quickly while the
        # pack's winding conducts, which gains as well, and then slowly.
        if (excess_v := held_v - source_v - reflected_v - DIODE_V) > 0:
            fall_v = min(2 * excess_v, held_v - reflected_v + DIODE_V)
            spare_j = farad * fall_v * (excess_v - fall_v / 2)
            held_v, returned_c = held_v - fall_v, returned_c + farad * fall_v
            drawn_c -= farad * fall_v + spare_j / (source_v + 2 * DIODE_V)
        excess_v, ring_h = max(held_v - source_v - DIODE_V, 0), whole_h + SNUBBER_H
        angle = min(max(1 / hz - busy_s, 0) / math.sqrt(ring_h * farad), math.pi)
        fall_v, start_a = (
            excess_v * (1 - math.cos(angle)),
            -excess_v * math.sqrt(farad / ring_h) * math.sin(angle),
        )
        held_v, drawn_c = held_v - fall_v, drawn_c - farad * fall_v
    return Cycle(drawn_c * hz, returned_c / cells * hz, peak, busy_s)


def _left(angle: float, henry: float, farad: float, ohm: float) -> float:
    """The share of a ringing's amplitude that is left after this angle."""
    return math.exp(-angle * ohm / 2 * math.sqrt(farad / henry))


def _reverse(held_v: float, source_v: float, farad: float, ohm: float) -> tuple[float, float]:
    """The capacitor's voltage afterwards, and the charge drawn: an overshoot returns to the source."""
    swing_v, most_v = (
        max(held_v - DIODE_V, 0) * _left(math.pi, SNUBBER_H, farad, ohm),
        source_v + 2 * DIODE_V,
    )
    if swing_v < most_v:
        return min(DIODE_V - swing_v, held_v), 0.0
    return DIODE_V - most_v, -farad * (swing_v**2 - most_v**2) / 2 / most_v


def _swing(
    from_v: float, to_v: float, amps: float, henry: float, farad: float, ohm: float
) -> tuple[float, float, float]:
    """A winding charges a capacitor. The voltage reached, the current left, and the time taken."""
    lost_j = ohm * amps * farad * (to_v - from_v)
    crest_v = math.sqrt(from_v**2 + max(henry * amps**2 - 2 * lost_j, 0) / farad) or DIODE_V
    to_v = min(to_v, crest_v)
    angle = math.asin(to_v / crest_v) - math.asin(from_v / crest_v)
    return to_v, math.sqrt((crest_v**2 - to_v**2) * farad / henry), angle * math.sqrt(henry * farad)


class Model(Converter):
    def forbidden(self, patterns: Sequence[Pattern]) -> str:
        pattern = patterns[0]
        if len(pattern.gates) > 1:
            return f"gates {' and '.join(sorted(pattern.gates))} are both in use"
        for gate in pattern.gates:
            if not pattern.period_s or pattern.on_time_s(gate) > _LONGEST_ON_S:
                return f"gate {gate} is held high"
        return ""

    def currents(
        self, patterns: Sequence[Pattern], bleeding: list[int], volts: list[float], ohms: list[float]
    ) -> list[float]:
        pattern = patterns[0]
        if not pattern.period_s:
            return [0.0] * self.cells
        (gate,) = pattern.gates
        source = int(gate[1:]) - 1
        hz, on_s = 1 / pattern.period_s, pattern.on_time_s(gate)
        result = cycle(self.circuit, volts[source], sum(volts), self.cells, hz, on_s, ohms[source], sum(ohms))
        if result.busy_s > pattern.period_s:
            self.damage = "the flyback's core does not reset"
        self.peak_a = result.peak_a
        amps = [result.returned_a] * self.cells
        amps[source] -= result.drawn_a
        return amps
