"""Fits the equivalent circuit's tables to logged voltages.

Voltage is linear in every table but the surface lag, so each Gauss-Newton round is one linear least-squares
problem with inequalities. Smoothness terms fill the parts of a table that no log visits.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize, sparse

from evencell.config.cellmodel import (
    LEAST_SLOPE_V,
    LEAST_STEP_V,
    MAX_LAG,
    RESISTANCES,
    TABLES,
    TIME_CONSTANTS_S,
    Circuit,
    Isotherm,
    arrhenius,
)
from evencell.fitting.samples import Samples

# Closer together where LFP's curve bends: at both ends, and at its step near 70 %.
OCV_SOC = np.r_[0, 0.5, 1:4, 4:10:2, 10, 12.5, 15:60:5, 60:80:2.5, 80:91:5, 94, 96:100, 99.5, 100] / 100
TABLE_SOC = np.array([0, 4, 10, 18, 28, 42, 60, 78, 94, 100]) / 100
CELSIUS = np.array([-20.0, -10, 0, 10, 25, 45])
ROUNDS = 8

_REFERENCE = 4  # the OCV curve is that at CELSIUS[_REFERENCE], where the shift is zero
_LEAST_SERIES_V = 0.005  # at 1 C and 25 C
_OUTLIER_V = 0.008  # larger misses count in proportion, not squared
_SMOOTH_OCV = 3e-5
_SMOOTH_SOC = 0.004
_SMOOTH_CELSIUS = 0.015
_HOLD = 0.002  # each table's entry to a similar cell's, where one is given
_HOLD_LAG = 0.02

_ARRHENIUS = arrhenius(CELSIUS)
_HYSTERESIS = TABLES.index("hysteresis_v")
_GRID = len(CELSIUS) * len(TABLE_SOC)
_FIRST_TABLE = len(OCV_SOC)
_FIRST_LAG = _FIRST_TABLE + len(TABLES) * _GRID
_UNKNOWNS = _FIRST_LAG + 2 * len(CELSIUS)


@dataclass(frozen=True)
class Solution:
    """OCV points, then each table by temperature and SOC (volts at 1 C), then the lags."""

    values: np.ndarray

    @staticmethod
    def of(circuit: Circuit, capacity_ah: float, hysteresis: bool) -> "Solution":
        isotherms = [circuit.at(celsius) for celsius in CELSIUS]
        tables = np.array(
            [[np.interp(TABLE_SOC, circuit.soc, each.tables[key]) for each in isotherms] for key in TABLES]
        )
        tables[: len(RESISTANCES)] *= capacity_ah
        tables[_HYSTERESIS] *= hysteresis
        lags = np.transpose([each.lag for each in isotherms])
        return Solution(
            np.r_[np.interp(OCV_SOC, circuit.ocv_soc, circuit.ocv_v), tables.ravel(), lags.ravel()]
        )

    def voltage(self, samples: Samples) -> np.ndarray:
        return _design(samples, self._surface(samples)) @ self.values[:_FIRST_LAG]

    def jacobian(self, samples: Samples) -> sparse.csr_array:
        surface, step = self._surface(samples), 0.004
        linear = self.values[:_FIRST_LAG]
        slope = (
            (_design(samples, surface + step) @ linear - _design(samples, surface - step) @ linear) / step / 2
        )
        lag_columns = _lag_design(samples).multiply(np.maximum(slope, 0)[:, None])
        return sparse.csr_array(sparse.hstack([_design(samples, surface), lag_columns]))

    def circuit(self, capacity_ah: float, hysteresis_rate: float) -> Circuit:
        tables = self.values[_FIRST_TABLE:_FIRST_LAG].reshape(len(TABLES), len(CELSIUS), -1).round(4)
        tables[: len(RESISTANCES)] /= capacity_ah
        lags = self.values[_FIRST_LAG:].reshape(2, -1).round(4) + 0.0
        isotherms = [
            Isotherm(
                float(celsius),
                lags[:, t].tolist(),
                {key: [float(f"{x + 0.0:.3g}") for x in tables[k, t]] for k, key in enumerate(TABLES)},
            )
            for t, celsius in enumerate(CELSIUS)
        ]
        ocv_v = self.values[:_FIRST_TABLE].round(4).tolist()
        return Circuit(
            OCV_SOC.round(4).tolist(),
            ocv_v,
            TABLE_SOC.tolist(),
            list(TIME_CONSTANTS_S),
            hysteresis_rate,
            isotherms,
        )

    def _surface(self, samples: Samples) -> np.ndarray:
        return samples.soc + _lag_design(samples) @ self.values[_FIRST_LAG:]


def solve(
    logs: Sequence[Samples], report: Callable[[float], None] = lambda done: None, like: Solution | None = None
) -> Solution:
    """With `like`, what the logs leave open is taken from that solution, and not merely smooth."""
    samples = Samples.join(logs)
    smoothing = _smoothing()
    hysteresis = bool(samples.drives[:, _HYSTERESIS].any())
    rules, least = _rules(hysteresis)
    solution = like or Solution(np.zeros(_UNKNOWNS))
    if like:
        counts = (_FIRST_TABLE, _FIRST_LAG - _FIRST_TABLE, _UNKNOWNS - _FIRST_LAG)
        smoothing += np.diag(np.repeat((0, _HOLD**2, _HOLD_LAG**2), counts))
    pull = smoothing @ solution.values
    weight = samples.weight
    for done in range(ROUNDS):
        jacobian = solution.jacobian(samples)
        miss = samples.voltage_v - solution.voltage(samples)
        if done:
            weight = samples.weight / np.hypot(1, miss / _OUTLIER_V)
        weighted = jacobian.T.multiply(weight / weight.sum())
        damping = np.where(np.arange(_UNKNOWNS) < _FIRST_LAG, 1e-10, 1e-4)
        normal = (weighted @ jacobian).toarray() + smoothing + np.diag(damping)
        right = weighted @ (miss + jacobian @ solution.values) + damping * solution.values + pull
        solution = Solution(_minimise(normal, right, rules, least))
        report(done + 1)
    return solution


def _minimise(normal: np.ndarray, right: np.ndarray, rules: np.ndarray, least: np.ndarray) -> np.ndarray:
    """The x nearest to solving `normal @ x = right` with `rules @ x >= least` (Lawson and Hanson's LDP)."""
    root = linalg.cholesky(normal)
    unruled = linalg.cho_solve((root, False), right)
    system = np.vstack([linalg.solve_triangular(root, rules.T, trans=1), least - rules @ unruled])
    system /= linalg.norm(system, axis=0)
    target = np.append(np.zeros(len(right)), 1)
    miss = system @ optimize.nnls(system, target, maxiter=50 * len(least))[0] - target
    return unruled - linalg.solve_triangular(root, miss[:-1] / miss[-1])


def _hats(points: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For linear interpolation: the two neighbouring points of each x, and their weights."""
    position = np.interp(x, points, np.arange(len(points)))
    first = np.minimum(position.astype(int), len(points) - 2)
    share = position - first
    return np.column_stack([first, first + 1]), np.column_stack([1 - share, share])


def _rows(columns: np.ndarray, values: np.ndarray, width: int) -> sparse.csr_array:
    count = len(columns)
    starts = np.arange(count + 1) * (columns.size // count)
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=(count, width))


def _design(samples: Samples, surface: np.ndarray) -> sparse.csr_array:
    count = len(surface)
    ocv_at, ocv_weight = _hats(OCV_SOC, surface)
    soc_at, soc_weight = _hats(TABLE_SOC, surface)
    temp_at, temp_weight = _hats(CELSIUS, samples.temp_c)
    corners = (temp_at[:, :, None] * len(TABLE_SOC) + soc_at[:, None, :]).reshape(count, 1, 4)
    weights = (temp_weight[:, :, None] * soc_weight[:, None, :]).reshape(count, 1, 4)
    columns = corners + (_FIRST_TABLE + _GRID * np.arange(len(TABLES)))[:, None]
    values = weights * samples.drives[:, :, None]
    return _rows(
        np.hstack([ocv_at, columns.reshape(count, -1)]),
        np.hstack([ocv_weight, values.reshape(count, -1)]),
        _FIRST_LAG,
    )


def _lag_design(samples: Samples) -> sparse.csr_array:
    at, weight = _hats(CELSIUS, samples.temp_c)
    second, third = (samples.drives[:, [TABLES.index(key)]] for key in ("rc2_ohm", "rc3_ohm"))
    return _rows(
        np.hstack([at, at + len(CELSIUS)]), np.hstack([weight * second, weight * third]), 2 * len(CELSIUS)
    )


def _smoothing() -> np.ndarray:
    """The penalty, as a quadratic form, on differences between neighbouring table entries."""

    def across(scale: np.ndarray) -> np.ndarray:
        return np.diff(np.diag(1 / scale), axis=0)

    def table(scale: np.ndarray, stiffness: float, soc_stiffness: float = 1) -> np.ndarray:
        by_soc = np.kron(np.diag(1 / scale), across(np.ones(len(TABLE_SOC)))) * _SMOOTH_SOC
        by_soc *= soc_stiffness
        by_celsius = np.kron(across(scale), np.eye(len(TABLE_SOC))) * _SMOOTH_CELSIUS
        return stiffness * (by_soc.T @ by_soc + by_celsius.T @ by_celsius)

    bends = np.diff(np.diff(np.eye(_FIRST_TABLE), axis=0) / np.diff(OCV_SOC)[:, None], axis=0) * _SMOOTH_OCV
    shift = table(np.ones(len(CELSIUS)), 0.5)
    pinned = np.arange(len(TABLE_SOC)) + _REFERENCE * len(TABLE_SOC)
    shift[pinned, pinned] += 1e3
    lag = across(_ARRHENIUS).T @ across(_ARRHENIUS) * _SMOOTH_CELSIUS**2
    resistances = [table(_ARRHENIUS, 1, stiff) for stiff in (3, 6, 4, 3, 2)]
    hysteresis = table(np.sqrt(_ARRHENIUS), 0.3)
    return np.asarray(linalg.block_diag(bends.T @ bends, *resistances, hysteresis, shift, lag, lag))


def _rules(hysteresis: bool) -> tuple[np.ndarray, np.ndarray]:
    """Resistances, lags and hysteresis are positive, and every rest curve rises with SOC."""
    unit = np.eye(_UNKNOWNS)
    tables = unit[_FIRST_TABLE:_FIRST_LAG].reshape(len(TABLES), len(CELSIUS), len(TABLE_SOC), -1)
    to_ocv_points = _rows(*_hats(TABLE_SOC, OCV_SOC), len(TABLE_SOC)).toarray()
    least_steps = np.maximum(np.diff(OCV_SOC) * LEAST_SLOPE_V, LEAST_STEP_V)
    rules = [
        (tables[0], np.repeat(_LEAST_SERIES_V * _ARRHENIUS, len(TABLE_SOC))),
        (tables[1 : _HYSTERESIS + hysteresis], 0),
        (unit[_FIRST_LAG:], 0),
        (-unit[_FIRST_LAG:], -MAX_LAG),
    ]
    for t in range(len(CELSIUS)):
        for side in (-1, 1) if hysteresis else (0,):
            curve = unit[:_FIRST_TABLE] + to_ocv_points @ (tables[-1, t] + side * tables[_HYSTERESIS, t])
            rules.append((np.diff(curve, axis=0), least_steps))
    blocks = [rows.reshape(-1, _UNKNOWNS) for rows, _ in rules]
    bounds = [np.broadcast_to(least, len(rows)) for rows, (_, least) in zip(blocks, rules, strict=True)]
    return np.vstack(blocks), np.concatenate(bounds)
