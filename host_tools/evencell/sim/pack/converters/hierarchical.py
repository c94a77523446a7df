"""The hierarchical equalizer (Peng 2021), averaged. docs/circuits/hierarchical.md has the model."""

import itertools
import math
from collections.abc import Sequence

from evencell.sim.pack.converters import (
    BODY_DIODE_V,
    Converter,
    bridge_fault,
    bridge_timing,
    lone_gate,
    start_fault,
)
from evencell.sim.signals import Pattern

SCHOTTKY_V = 0.35
BRIDGE_OHM = 0.0093  # the paper's MOSFET
WINDING_OHM = 0.01  # assumed
TRANSFER_F = 47e-6  # the paper's capacitor to each module, which adds to `multiplier_mohm` at low frequency
_TRIANGLE = 0.25, 0.75, 1.25, 1.75  # samples of its height, over its mean
_ROUNDED = 0.4  # resistance rounds the ripple's triangle; from the series of tanh
_LEAST_OHM = 0.001  # of a leg without its cells
_UNEQUAL = 0.1  # of a leg's loop; cells that differ by more couple a module's legs


def leg_a(
    upper_v: float,
    lower_v: float,
    henry: float,
    ohm: float,
    hz: float,
    duty: float,
    dead_s: float,
    cells_ohm: float = 0.0,
) -> tuple[float, float, float]:
    """The currents into a buck-boost leg's upper and lower side, and its peak current.

    `cells_ohm` is in the loop as well, but only for the mean current.
    """
    ripple_ohm = ohm / (1 + _ROUNDED * (ohm / (4 * hz * henry)) ** 2)
    ohm += cells_ohm
    both_v = upper_v + lower_v
    drive_v = duty * upper_v - (1 - duty) * lower_v
    swing = both_v * (1 - 2 * dead_s * hz) / (4 * hz * henry)  # while a switch is on
    knock = (both_v / 2 + BODY_DIODE_V) * dead_s / henry  # in a dead time
    lost_v = dead_s * hz * (both_v + 2 * BODY_DIODE_V)
    # Dead time costs nothing while the current reverses in time, and `lost_v` once it never does.
    # Between those, the current stops within a dead time.
    soft = max(swing - knock, 0) / 2
    stopping = soft + (abs(drive_v) - ohm * soft) / (ohm + 4 * hz * henry)
    size = max(min(abs(drive_v) / ohm, stopping), (abs(drive_v) - lost_v) / ohm)
    ripple = swing + knock * (size <= soft)
    loss_w = ohm * size * size + ripple_ohm * ripple * ripple / 12
    loss_w += BODY_DIODE_V * dead_s * hz * max(2 * size, swing)
    mean = math.copysign(size, drive_v)
    drawn = (lower_v * mean + loss_w) / both_v
    return -drawn, mean - drawn, size + ripple / 2


def modules_a(
    module_v: list[float],
    hz: float,
    magnetizing_h: float,
    leakage_h: float,
    share_ohm: float,
    lossless_ohm: float = 0.0,
) -> tuple[list[float], float]:
    """What the multiplier feeds each module, and what the whole string supplies for it.

    The current is a triangle, and nearer its peak it reaches more of the modules. `lossless_ohm` is the
    part of `share_ohm` that costs nothing while they share equally: their capacitors, and their cells,
    which give the string as much as they are fed.
    """
    string_v = sum(module_v)
    k = magnetizing_h / (magnetizing_h + leakage_h)
    source_v = k * string_v / 2
    lowest = list(enumerate(itertools.accumulate(sorted(module_v)), 1))

    def level_v(amps: float) -> float:
        return min([(amps * share_ohm + sum_v) / count for count, sum_v in lowest])

    saved_ohm = lossless_ohm / len(module_v)
    loop_ohm = 4 * (BRIDGE_OHM + 2 * WINDING_OHM)  # the windings carry twice the current, each way
    total = 0.0
    for _ in range(2):  # the current raises the voltage that it works against
        clamp_v = (level_v(total) + (loop_ohm - saved_ohm) * total) / 2 + SCHOTTKY_V
        total = max(source_v**2 - clamp_v**2, 0) / (16 * hz * k * leakage_h * source_v)
    fed, watts = [0.0] * len(module_v), 0.0
    for step in _TRIANGLE:
        amps = total * step
        level = level_v(amps)
        watts += amps * (level + (loop_ohm - saved_ohm) * amps + 2 * SCHOTTKY_V) / len(_TRIANGLE)
        for i, volts in enumerate(module_v):
            if volts < level:
                fed[i] += (level - volts) / share_ohm / len(_TRIANGLE)
    return fed, watts / string_v


class Model(Converter):
    """A capacitor across each cell carries the ripple. The keys' resistances include the average cells."""

    def forbidden(self, patterns: Sequence[Pattern]) -> str:
        return next(filter(None, (bridge_fault(stage) or start_fault(stage) for stage in patterns)), "")

    def currents(
        self, patterns: Sequence[Pattern], bleeding: list[int], volts: list[float], ohms: list[float]
    ) -> list[float]:
        circuit, amps = self.circuit, [0.0] * self.cells
        firsts, mean_ohm = range(0, self.cells, 4), sum(ohms) / self.cells
        self.peak_a, self.damage = 0.0, lone_gate(*patterns)
        if timing := bridge_timing(patterns[0], "module_high", "module_low"):
            branch_ohm = max(circuit["multiplier_mohm"] / 1000 - 4 * mean_ohm, 0)
            share_ohm = 4 * mean_ohm + math.hypot(branch_ohm, 1 / (TRANSFER_F * timing[0]))
            fed, supply = modules_a(
                [sum(volts[i : i + 4]) for i in firsts],
                timing[0],
                circuit["magnetizing_uh"] / 1e6,
                circuit["leakage_nh"] / 1e9,
                share_ohm,
                share_ohm - branch_ohm,
            )
            amps = [a - supply for a in fed for _ in range(4)]
            self.peak_a = 4 * sum(fed)  # a triangle, rectified for half of each period
        if timing := bridge_timing(patterns[1], "leg_high", "leg_low"):
            for i in firsts:
                amps[i : i + 4] = self._with_legs(
                    amps[i], volts[i : i + 4], ohms[i : i + 4], mean_ohm, timing
                )
        return amps

    def _with_legs(
        self,
        fed: float,
        volts: list[float],
        ohms: list[float],
        mean_ohm: float,
        timing: tuple[float, float, float],
    ) -> list[float]:
        """One module's currents, of which `fed` is from the module stage. Each leg sees the others' drops."""
        circuit, (v1, v2, v3, v4), (r1, r2, r3, r4) = self.circuit, volts, ohms
        cell_h, pair_h, ohm = (
            circuit["cell_leg_uh"] / 1e6,
            circuit["pair_leg_uh"] / 1e6,
            circuit["leg_mohm"] / 1000,
        )
        cell_ohm, pair_ohm = max(ohm - mean_ohm / 2, _LEAST_OHM), max(ohm - mean_ohm, _LEAST_OHM)
        a1 = a2 = a3 = a4 = lower = upper = peak = 0.0
        for _ in range(3 if max(ohms) - min(ohms) > _UNEQUAL * ohm else 1):
            lower_v = v1 + r1 * (fed + a1) + v2 + r2 * (fed + a2)
            upper_v = v3 + r3 * (fed + a3) + v4 + r4 * (fed + a4)
            upper, lower, peak = leg_a(upper_v, lower_v, pair_h, pair_ohm, *timing, sum(ohms) / 4)
            upper, lower = upper + fed, lower + fed
            a2, a1, low = leg_a(v2 + r2 * lower, v1 + r1 * lower, cell_h, cell_ohm, *timing, (r1 + r2) / 4)
            a4, a3, high = leg_a(v4 + r4 * upper, v3 + r3 * upper, cell_h, cell_ohm, *timing, (r3 + r4) / 4)
            peak = max(peak, low, high)
        self.peak_a = max(self.peak_a, peak)
        return [a1 + lower, a2 + lower, a3 + upper, a4 + upper]
