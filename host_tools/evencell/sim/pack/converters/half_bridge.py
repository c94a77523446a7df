"""The coupled half-bridge equalizer (Shang 2019), averaged over a period. docs/circuits.md has the model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from evencell.sim.pack.converters import Converter, bridge_fault, bridge_timing, lone_gate, start_fault
from evencell.sim.signals import Pattern

_BODY_DIODE_V = 0.7
_LONE_CELL_BIAS_V = 0.011  # fitted to switched-circuit runs of 3 and 5 cells
_CORE_AND_SWITCHING_W = 0.027  # fitted to the paper's 95 % at 0.85 W, for four cells at 5 kHz


@dataclass(frozen=True)
class Bridge:
    hz: float
    ohm: float
    magnetizing_h: float
    leakage_h: float
    duty: float = 0.5  # of the odd cells
    dead_s: float = 0.0

    def conduction_a(self, volts: list[float]) -> list[float]:
        """With a linear, lossless core."""
        pairs, ohm = len(volts) // 2, self.ohm
        x = ohm / (4 * self.hz * self.leakage_h)
        x_core = ohm / (4 * self.hz * (self.leakage_h + pairs * self.magnetizing_h))
        settled = math.tanh(x)
        mean = sum(volts[: 2 * pairs]) / (2 * pairs)
        ripple_loss_v = (1 - math.tanh(x_core) / x_core) * mean
        ripple_a = self._ripple_a(mean, pairs)
        amps = []
        for odd, even in zip(volts[::2], volts[1::2], strict=False):
            level = (odd + even) / 2
            common = (1 - settled / x) * (level - mean) + ripple_loss_v
            within = (odd - even) / 2 + (2 * self.duty - 1) * level
            # Dead time costs voltage only when the current fails to reverse within a period.
            soft_v = ripple_a * ohm + abs(level - mean) * settled
            lost_v = self.dead_s * self.hz * (odd + even + 2 * _BODY_DIODE_V)
            within = math.copysign(max(min(abs(within), soft_v), abs(within) - lost_v), within)
            amps += [-(common + within) / (2 * ohm), -(common - within) / (2 * ohm)]
        if len(volts) % 2:
            h = 1 - (1 - math.exp(-2 * x)) / (2 * x)
            lone = pairs * h * (volts[-1] + _LONE_CELL_BIAS_V / 2 - mean) / (ohm * (2 * pairs + 2 - h))
            amps = [a + lone / (2 * pairs) for a in amps] + [-lone]
        return amps

    def currents_a(self, volts: list[float]) -> list[float]:
        loss_w = _CORE_AND_SWITCHING_W * len(volts) / 4 * (5000 / self.hz + self.hz / 5000) / 2
        drain_a = loss_w / sum(volts)
        return [a - drain_a for a in self.conduction_a(volts)]

    def peak_a(self, volts: list[float]) -> float:
        """In each half period, the conducting cells are in parallel through the core."""
        mean = sum(volts) / len(volts)
        return max(max(volts) - mean, mean - min(volts)) / self.ohm + self._ripple_a(mean, len(volts) // 2)

    def _ripple_a(self, volts: float, pairs: int) -> float:
        return volts / (4 * self.hz * pairs * self.magnetizing_h)


class Model(Converter):
    def forbidden(self, patterns: Sequence[Pattern]) -> str:
        return bridge_fault(patterns[0]) or start_fault(patterns[0])

    def currents(
        self, patterns: Sequence[Pattern], bleeding: list[int], volts: list[float], ohms: list[float]
    ) -> list[float]:
        timing = bridge_timing(patterns[0], "odd", "even")
        if not timing:
            self.damage = lone_gate(*patterns)
            return [0.0] * self.cells
        hz, duty, dead_s = timing
        circuit = self.circuit
        ohm = max(circuit["loop_mohm"] / 1000, sum(ohms) / self.cells)  # the loop includes the cell
        bridge = Bridge(hz, ohm, circuit["magnetizing_uh"] / 1e6, circuit["leakage_nh"] / 1e9, duty, dead_s)
        self.peak_a = bridge.peak_a(volts)
        return bridge.currents_a(volts)
