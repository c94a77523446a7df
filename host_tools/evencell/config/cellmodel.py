"""A cell's equivalent circuit. docs/cells.md has its equation."""

from dataclasses import dataclass, replace

import numpy as np

RESISTANCES = ("series_ohm", "transfer_ohm", "rc1_ohm", "rc2_ohm", "rc3_ohm")
TABLES = (*RESISTANCES, "hysteresis_v", "shift_v")
CAPACITY_RANGE_AH = (0.01, 10_000)
MAX_DROP_V = 6.5  # at 1 C; the firmware's tables hold tenths of a millivolt in 16 bits
MAX_LAG = 0.5
MAX_SHIFT_V = 0.5
TIME_CONSTANTS_S = (8.0, 80.0, 1200.0)
LEAST_SLOPE_V = 0.01  # of a rest curve, per unit of SOC
LEAST_STEP_V = 0.0002
ACTIVATION_K = 2500  # how resistance is taken to follow temperature where nothing was measured


@dataclass(frozen=True)
class Isotherm:
    """The circuit at one temperature."""

    celsius: float
    lag: list[float]  # surface SOC minus mean SOC, per C of current in the second and third RC pairs
    tables: dict[str, list[float]]  # each of TABLES, at the circuit's `soc` points


@dataclass(frozen=True)
class Circuit:
    ocv_soc: list[float]
    ocv_v: list[float]
    soc: list[float]
    time_constants_s: list[float]
    hysteresis_rate: float  # its state, -1 to 1, moves this much per capacity of charge
    isotherms: list[Isotherm]

    def at(self, celsius: float) -> Isotherm:
        """Between two isotherms, or the nearest beyond them."""
        known = [each.celsius for each in self.isotherms]
        shares = [np.interp(celsius, known, one) for one in np.eye(len(known))]
        return Isotherm(
            celsius,
            np.dot(shares, [each.lag for each in self.isotherms]).tolist(),
            {key: np.dot(shares, [each.tables[key] for each in self.isotherms]).tolist() for key in TABLES},
        )

    def with_rest_curve(self, soc: np.ndarray, volts: np.ndarray) -> "Circuit":
        """Evened out until both sides of the hysteresis rise, so that a voltage tells an SOC. Full stays."""
        gap_v = np.interp(soc, self.soc, self.at(25).tables["hysteresis_v"])
        steps_v = np.maximum(LEAST_SLOPE_V * np.diff(soc), LEAST_STEP_V) + np.abs(np.diff(gap_v))
        ramp_v = np.r_[0, np.cumsum(steps_v)]
        spare_v = np.minimum(volts - ramp_v, volts[-1] - ramp_v[-1])
        even_v = (np.maximum.accumulate(spare_v) + np.minimum.accumulate(spare_v[::-1])[::-1]) / 2
        return replace(self, ocv_soc=soc.round(4).tolist(), ocv_v=(even_v + ramp_v).round(4).tolist())


def arrhenius(celsius: float | np.ndarray, activation_k: float = ACTIVATION_K) -> np.ndarray:
    """A resistance at this temperature, over that at 25 C."""
    return np.exp(activation_k * (1 / (np.asarray(celsius) + 273.15) - 1 / 298.15))
