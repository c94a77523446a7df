"""A light filter for each cell's own errors. It reads how the cell's miss differs from the pilot's.

The model's error and the current sensor's cancel in that, so differences are known better than SOC itself.
Voltages are in 0.1 mV, and noise is that of one second's readings. The constants were tuned.
"""

from array import array

from micropython import const

from bms.estimation.errors import GAIN, MODEL, RESISTANCE, SOC, Errors

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from bms.estimation.cells import Cells
    from bms.estimation.circuit import Circuit

# Sigmas before anything is known.
_OWN_SOC_BP = const(5000)
_OWN_GAIN = const(0.05)
_OWN_RESISTANCE = const(0.22)

# How fast the variances grow.
_OWN_SOC_PER_S = const(0.01)  # leaks
_OWN_GAIN_PER_BP = const(1.3e-9)
_OWN_RESISTANCE_PER_S = const(4e-9)
_OWN_SOC_OF_ODDNESS = const(27)
_OWN_RESISTANCE_OF_ODDNESS = const(2.1e-6)
_OWN_GAIN_OF_ODDNESS = const(3.1e-7)
_OWN_USUAL_ODDNESS = const(0.0092)
_OWN_FLAT_ODDNESS = const(0.031)
_OWN_FLAT_GAIN = const(0.062)
_OWN_LASTS_BP = const(7500)

# The lasting part of a difference that no error of the cell's explains is the sum of these.
_UNLIKE = const(7.0)  # mostly the monitor's offset
_UNLIKE_OF_HYSTERESIS = const(1.7)
_UNLIKE_OF_DROP = const(0.18)  # of the difference between the two drops
_UNLIKE_PER_BP = const(0.00045)  # the model errs differently at another SOC
_UNLIKE_APART = const(18)  # where the pilot is on a knee, and no use to compare with

# So is its noise.
_OWN_NOISE = const(12)
_OWN_NOISE_OF_UNLIKE = const(4.9)
_OWN_NOISE_OF_BEND = const(0.3)
_OWN_NOISE_OF_PILOT = const(0.6)  # of its miss
_OWN_NOISE_OF_MISS = const(7.5)
_OWN_EXPLAINED = const(1.7)
_OWN_LONGEST_S = const(20)  # one reading stands for no longer than this

_STEEPER = const(2.0)  # slopes further apart than this tie two cells less and less
_LEAST_SLOPE = const(0.001)


class OwnErrors(Errors):
    def __init__(self, cells: int, flat: float) -> None:
        self._odd = _OWN_FLAT_ODDNESS if flat else 0
        super().__init__((_OWN_SOC_BP, _OWN_FLAT_GAIN if flat else _OWN_GAIN, _OWN_RESISTANCE, 1), cells)
        self._unlike = array("f", [0] * cells)  # as learned, in its sigmas

    def predict(self, cell: int, moved: float, dt_s: float, cells: Cells) -> None:
        odd = (cells.resistance[cell] / cells.resistance[0] - 1) ** 2 + (
            cells.gain[cell] / cells.gain[0] - 1
        ) ** 2
        odd = max(odd - _OWN_USUAL_ODDNESS, self._odd)
        self.carry(GAIN, moved)
        moved = abs(moved)
        self.widen(SOC, _OWN_SOC_PER_S * dt_s + _OWN_SOC_OF_ODDNESS * odd * moved)
        self.widen(GAIN, (_OWN_GAIN_PER_BP + _OWN_GAIN_OF_ODDNESS * odd) * moved)
        self.widen(RESISTANCE, (_OWN_RESISTANCE_PER_S + _OWN_RESISTANCE_OF_ODDNESS * odd) * dt_s)
        self._unlike[cell] *= self.renew_model(moved / _OWN_LASTS_BP)

    def refer_to(self, miss: float, cells: Cells, circuit: Circuit) -> None:
        """Note the pilot's reading."""
        self._pilot_miss = miss
        self._pilot_drop, self._pilot_slope = cells.drop, max(circuit.slope, _LEAST_SLOPE)

    def correct(self, cell: int, miss: float, dt_s: float, cells: Cells, circuit: Circuit) -> float:
        """Returns how much of a shared error of SOC this cell has: on a knee, its own voltage holds it."""
        slope, bend = max(circuit.slope, _LEAST_SLOPE), abs(circuit.bend)
        alike = min(_STEEPER * slope / self._pilot_slope, 1)
        common = self._pilot_miss * alike
        apart = cells.drop - self._pilot_drop * alike
        lasting = (
            _UNLIKE
            + _UNLIKE_OF_HYSTERESIS * cells.hysteresis
            + _UNLIKE_OF_DROP * apart * apart / (abs(cells.drop) + abs(self._pilot_drop) + 1)
            + _UNLIKE_PER_BP * abs(cells.soc(cell) - cells.soc(0))
            + _UNLIKE_APART * (1 - alike)
        )
        miss -= common + lasting * self._unlike[cell]
        noise = (
            _OWN_NOISE
            + _OWN_NOISE_OF_UNLIKE * (lasting - _UNLIKE)
            + _OWN_NOISE_OF_BEND * bend
            + _OWN_NOISE_OF_PILOT * abs(common)
            + _OWN_NOISE_OF_MISS
            * max(
                abs(miss)
                - _OWN_EXPLAINED * (slope * self.sigma(SOC) + abs(cells.drop) * self.sigma(RESISTANCE)),
                0,
            )
        )
        self.observe(miss, slope, cells.drop, lasting, noise * noise / min(dt_s, _OWN_LONGEST_S))
        self._unlike[cell] += self.found[MODEL]
        return min(_STEEPER * self._pilot_slope / slope, 1)
