"""The flyback with an LCD snubber (Energies 2017, 10, 1482), averaged. docs/circuits.md has the model."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from evencell.sim.pack.converters import Converter
from evencell.sim.signals import Pattern

_DIODE_V = 0.5
_SNUBBER_RETURN = 0.9  # of its voltage, through the resonant reversal; assumed
_LONGEST_ON_S = 250e-6  # the core is taken to saturate here


class Cycle(NamedTuple):
    drawn_a: float  # from the source
    returned_a: float  # to the whole pack
    peak_a: float
    busy_s: float  # until the core has reset


def cycle(
    circuit: dict[str, int], source_v: float, pack_v: float, cells: int, hz: float, on_s: float
) -> Cycle:
    henry, ohm, farad = (
        circuit["magnetizing_uh"] / 1e6,
        circuit["loop_mohm"] / 1000,
        circuit["snubber_nf"] / 1e9,
    )
    tau = (henry + circuit["leakage_nh"] / 1e9) / ohm
    peak = source_v / ohm * -math.expm1(-on_s / tau)
    drawn_c = source_v / ohm * on_s - peak * tau
    reflected_v = (pack_v + _DIODE_V) / cells
    # The snubber's capacitor swings from one polarity to the other through a diode at each edge.
    swing_c = farad * (reflected_v + _SNUBBER_RETURN * min(reflected_v, source_v))
    snubber_j = 2 * swing_c * _DIODE_V + farad * reflected_v**2 * (1 - _SNUBBER_RETURN**2) / 2
    stored_j = max(henry * peak**2 / 2 - snubber_j, 0)  # the leakage's energy is lost as well
    reset_s = math.sqrt(2 * stored_j * henry) / reflected_v
    copper_j = ohm / 2 * (2 * stored_j / henry) * reset_s / 3
    returned_c = max(stored_j - copper_j, 0) / (pack_v + _DIODE_V)
    return Cycle(drawn_c * hz, returned_c * hz, peak, on_s + swing_c / peak + reset_s)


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
        circuit = {**self.circuit, "loop_mohm": self.circuit["loop_mohm"] + round(1000 * ohms[source])}
        result = cycle(
            circuit, volts[source], sum(volts), self.cells, 1 / pattern.period_s, pattern.on_time_s(gate)
        )
        if result.busy_s > pattern.period_s:
            self.damage = "the flyback's core does not reset"
        self.peak_a = result.peak_a
        amps = [result.returned_a] * self.cells
        amps[source] -= result.drawn_a
        return amps
