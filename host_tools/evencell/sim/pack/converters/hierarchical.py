"""The hierarchical equalizer (Peng 2021), averaged over a period. docs/circuits.md has the model."""

import math
from collections.abc import Sequence

from evencell.sim.pack.converters import Converter, bridge_fault, bridge_timing, lone_gate, start_fault
from evencell.sim.signals import Pattern

_BODY_DIODE_V = 0.7
_SCHOTTKY_V = 0.35


def leg_a(
    upper_v: float, lower_v: float, henry: float, ohm: float, hz: float, duty: float, dead_s: float
) -> tuple[float, float, float]:
    """The currents into a buck-boost leg's upper and lower side, and its peak current."""
    both_v = upper_v + lower_v
    drive_v = duty * upper_v - (1 - duty) * lower_v
    ripple = both_v / (4 * hz * henry)
    lost_v = dead_s * hz * (both_v + 2 * _BODY_DIODE_V)
    mean = math.copysign(max(min(abs(drive_v) / ohm, ripple / 2), (abs(drive_v) - lost_v) / ohm), drive_v)
    loss = ohm * ripple * ripple / (12 * both_v)
    return -duty * mean - loss, (1 - duty) * mean - loss, abs(mean) + ripple / 2


def modules_a(
    module_v: list[float], hz: float, magnetizing_h: float, leakage_h: float, share_ohm: float
) -> tuple[list[float], float]:
    """What the multiplier feeds each module, and what the whole string supplies for it."""
    string_v = sum(module_v)
    k = magnetizing_h / (magnetizing_h + leakage_h)
    source_v, clamp_v = k * string_v / 2, min(module_v) / 2 + _SCHOTTKY_V
    total = max(source_v**2 - clamp_v**2, 0) / (16 * hz * k * leakage_h * source_v)
    rising = sorted(module_v)
    level_v = min((total * share_ohm + sum(rising[:n])) / n for n in range(1, len(rising) + 1))
    fed = [max(level_v - volts, 0) / share_ohm for volts in module_v]
    return fed, sum(a * (v + 2 * _SCHOTTKY_V) for a, v in zip(fed, module_v, strict=True)) / string_v


class Model(Converter):
    def forbidden(self, patterns: Sequence[Pattern]) -> str:
        return next(filter(None, (bridge_fault(stage) or start_fault(stage) for stage in patterns)), "")

    def currents(
        self, patterns: Sequence[Pattern], bleeding: list[int], volts: list[float], ohms: list[float]
    ) -> list[float]:
        circuit, amps = self.circuit, [0.0] * self.cells
        firsts = range(0, self.cells, 4)
        self.peak_a, self.damage = 0.0, lone_gate(*patterns)
        if timing := bridge_timing(patterns[0], "module_high", "module_low"):
            fed, supply = modules_a(
                [sum(volts[i : i + 4]) for i in firsts],
                timing[0],
                circuit["magnetizing_uh"] / 1e6,
                circuit["leakage_nh"] / 1e9,
                circuit["multiplier_mohm"] / 1000,
            )
            amps = [a - supply for a in fed for _ in range(4)]
            self.peak_a = 4 * sum(fed)  # a triangle, rectified for half of each period
        if timing := bridge_timing(patterns[1], "leg_high", "leg_low"):
            ohm = max(circuit["leg_mohm"] / 1000, sum(ohms) / self.cells)  # the loop includes the cell
            cell_h, pair_h = circuit["cell_leg_uh"] / 1e6, circuit["pair_leg_uh"] / 1e6
            for i in firsts:
                v1, v2, v3, v4 = volts[i : i + 4]
                a2, a1, peak_low = leg_a(v2, v1, cell_h, ohm, *timing)
                a4, a3, peak_high = leg_a(v4, v3, cell_h, ohm, *timing)
                upper, lower, peak = leg_a(v3 + v4, v1 + v2, pair_h, ohm, *timing)
                for cell, extra in enumerate((a1 + lower, a2 + lower, a3 + upper, a4 + upper), i):
                    amps[cell] += extra
                self.peak_a = max(self.peak_a, peak, peak_low, peak_high)
        return amps
