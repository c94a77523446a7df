"""A resistor across each cell, switched by its monitor."""

from collections.abc import Sequence

from evencell.sim.pack.converters import Converter
from evencell.sim.signals import Pattern


class Model(Converter):
    def currents(
        self, patterns: Sequence[Pattern], bleeding: list[int], volts: list[float], ohms: list[float]
    ) -> list[float]:
        amps = [0.0] * self.cells
        for i in bleeding:
            amps[i] = -volts[i] / (self.circuit["bleed_mohm"] / 1000 + ohms[i])
        self.peak_a = -min(amps)
        return amps
