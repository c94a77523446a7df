"""Turns points from a discharge curve into rest voltages, by taking out what their current cost."""

import dataclasses
import itertools
from dataclasses import dataclass

import numpy as np

from evencell.config import tomlfile
from evencell.config.cellmodel import MAX_DROP_V, RESISTANCES, Circuit

_AXES = ("discharged_ah", "discharged_pct", "soc_pct")
_LEAST_POINTS = 4
_MOST_POINTS = 40  # of the user's that are kept; each costs a board 8 bytes
_LEAST_COVER, _MOST_COVER = 0.6, 1.3  # of the capacity
_MOST_RATE_C = 3  # beyond it, a curve shows the cell's heating and its resistance more than its rest voltage
_MISREAD_V = 0.02  # by which points read off a graph may rise
_BEYOND_LIMITS_V = 0.1
_KNEE_SOC = 0.1  # below it, a voltage tells the SOC of any cell of the chemistry
_LEAST_STEP_SOC = 0.002
_MIDDLE = np.linspace(0.25, 0.85, 13)
_SLOW = ("rc2_ohm", "rc3_ohm")  # these hardly show in a datasheet's resistance
_MOST_SLOW_FACTOR = 3


@dataclass(frozen=True)
class Curve:
    """A discharge from full at a steady current. Charge and current are in units of the capacity."""

    discharged: np.ndarray
    volts: np.ndarray
    rate_c: float
    celsius: float
    is_soc: bool  # then `discharged` is 1 - SOC, wherever the curve ends


def read_curve(table: tomlfile.Table, capacity_ah: float, undervoltage_v: float, full_v: float) -> Curve:
    axes = [key for key in _AXES if key in table]
    volts = np.array(table.numbers("volts", 0, 1e5))
    current_a = abs(table.number("current_a", -1e6, 1e6))
    celsius = table.number("celsius", 10, 45, 25)
    table.finish()
    if len(axes) != 1:
        table.fail(axes[1] if axes else _AXES[0], f"give one of {', '.join(_AXES)}")
    axis = axes[0]
    given = np.array(table.numbers(axis, 0, 1e7))
    if len(given) != len(volts):
        table.fail("volts", f"{len(volts)} values for the {len(given)} of {axis}")
    if len(given) < _LEAST_POINTS:
        table.fail(axis, f"needs at least {_LEAST_POINTS} points, not {len(given)}")
    if current_a > _MOST_RATE_C * capacity_ah:
        rate = f"{current_a:g} A is {current_a / capacity_ah:.3g} C"
        table.fail(
            "current_a", f"{rate}; take a curve at {_MOST_RATE_C} C or less, and the slower the better"
        )
    for each in volts:
        if not undervoltage_v - _BEYOND_LIMITS_V <= each <= full_v + _BEYOND_LIMITS_V:
            span = f"undervoltage_v to full_v, {undervoltage_v:g} to {full_v:g}"
            table.fail("volts", f"{each:g} is outside {span}; give one cell's, in volts")
    share = given / (capacity_ah if axis == "discharged_ah" else 100)
    discharged = 1 - share if axis == "soc_pct" else share
    _check_cover(table, axis, given, discharged, capacity_ah)
    order = np.lexsort((-volts, discharged))
    for before, after in itertools.pairwise(order):
        if volts[after] > volts[before] + _MISREAD_V:
            points = " is followed by ".join(f"{volts[i]:g} V at {given[i]:g}" for i in (before, after))
            table.fail("volts", f"must fall as the cell empties, but by {axis}, {points}")
    return Curve(discharged[order], volts[order], current_a / capacity_ah, celsius, axis == "soc_pct")


def _check_cover(
    table: tomlfile.Table, axis: str, given: np.ndarray, discharged: np.ndarray, capacity_ah: float
) -> None:
    lowest, highest = (0, 1) if axis == "soc_pct" else (0, _MOST_COVER)
    if np.ptp(discharged) < _LEAST_COVER or discharged.min() < lowest or discharged.max() > highest:
        whole = f"about capacity_ah, {capacity_ah:g} Ah" if axis == "discharged_ah" else "100"
        table.fail(axis, f"runs from {given.min():g} to {given.max():g}; a whole curve spans 0 to {whole}")


def rest_points(circuit: Circuit, capacity_ah: float, curve: Curve) -> tuple[np.ndarray, np.ndarray]:
    """The SOC at the electrodes' surface at each point, and the rest voltage there."""
    isotherm, rate = circuit.at(curve.celsius), curve.rate_c
    time_s = 3600 * curve.discharged / (rate or 1)
    lagged = [-rate * np.expm1(-time_s / tau_s) for tau_s in circuit.time_constants_s]
    drives = dict(zip(RESISTANCES, [rate, rate / (1 + rate), *lagged], strict=True))
    side = np.maximum(1 - circuit.hysteresis_rate * curve.discharged, -1) if rate else 0

    def rested(soc: np.ndarray) -> np.ndarray:
        here = {key: np.interp(soc, circuit.soc, values) for key, values in isotherm.tables.items()}
        drop_v = capacity_ah * sum(here[key] * drives[key] for key in RESISTANCES)
        return curve.volts + drop_v - side * here["hysteresis_v"] - here["shift_v"]

    depth = curve.discharged + isotherm.lag[0] * lagged[1] + isotherm.lag[1] * lagged[2]
    left = np.interp(rested(1 - depth)[-1], circuit.ocv_v, circuit.ocv_soc)
    reached = 1 - left if left < _KNEE_SOC and not curve.is_soc else 0
    # A curve that ends early or late gives only its shape.
    depth *= np.clip(depth[-1], reached, 1) / depth[-1]
    return 1 - depth, rested(1 - depth)


def offset_v(circuit: Circuit, capacity_ah: float, curve: Curve) -> float:
    """How far the middle of the curve rests above the circuit's."""
    soc, volts = rest_points(circuit, capacity_ah, curve)
    shaped = _shaped(circuit, *_knots(circuit, soc, volts), _MIDDLE)
    return float(np.median(shaped - np.interp(_MIDDLE, circuit.ocv_soc, circuit.ocv_v)))


def with_slow_resistance(circuit: Circuit, capacity_ah: float, curve: Curve) -> Circuit:
    """With as much slow resistance as takes the curve's middle nearest to the circuit's rest voltage."""

    def scaled(factor: float) -> Circuit:
        most_ohm = MAX_DROP_V / capacity_ah
        isotherms = [
            dataclasses.replace(
                each,
                tables=each.tables
                | {key: [min(ohm * factor, most_ohm) for ohm in each.tables[key]] for key in _SLOW},
            )
            for each in circuit.isotherms
        ]
        return dataclasses.replace(circuit, isotherms=isotherms)

    without_v, usual_v = (offset_v(scaled(factor), capacity_ah, curve) for factor in (0, 1))
    if usual_v - without_v < _MISREAD_V / 2:  # too slow a curve to tell
        return circuit
    return scaled(float(np.clip(without_v / (without_v - usual_v), 0, _MOST_SLOW_FACTOR)))


def through_points(circuit: Circuit, capacity_ah: float, curve: Curve) -> Circuit:
    """With a rest curve through the points, which keeps its typical shape between them."""
    knots, knot_v = _knots(circuit, *rest_points(circuit, capacity_ah, curve))
    between = [each for each in circuit.ocv_soc if np.abs(knots - each).min() >= _LEAST_STEP_SOC]
    soc = np.sort(np.r_[knots, between]).round(4)
    return circuit.with_rest_curve(soc, _shaped(circuit, knots, knot_v, soc))


def _knots(circuit: Circuit, soc: np.ndarray, volts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rising from empty to full. A full cell rests where its charger left it, whatever a graph shows."""
    top_v = circuit.ocv_v[-1]
    bottom_v = volts[-1] if soc[-1] < _LEAST_STEP_SOC else min(circuit.ocv_v[0], volts[-1])
    points = [(0.0, bottom_v)]
    for point in zip(soc[::-1], volts[::-1], strict=True):
        if points[-1][0] + _LEAST_STEP_SOC <= point[0] <= 1 - _LEAST_STEP_SOC and point[1] < top_v:
            points.append(point)
    knots, knot_v = np.array([*points, (1.0, top_v)]).T
    while len(knots) > _MOST_POINTS:  # drop the one that lies nearest to the line between its neighbours
        share = (knots[1:-1] - knots[:-2]) / (knots[2:] - knots[:-2])
        area = np.abs(knot_v[:-2] + share * (knot_v[2:] - knot_v[:-2]) - knot_v[1:-1]) * (
            knots[2:] - knots[:-2]
        )
        knots, knot_v = (np.delete(each, 1 + area.argmin()) for each in (knots, knot_v))
    return knots, knot_v


def _shaped(circuit: Circuit, knots: np.ndarray, knot_v: np.ndarray, soc: np.ndarray) -> np.ndarray:
    typical_v = [np.interp(each, circuit.ocv_soc, circuit.ocv_v) for each in (soc, knots)]
    return np.interp(typical_v[0], typical_v[1], knot_v)
