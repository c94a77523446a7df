"""Reads tables of voltage against capacity, which have no time, as the logs that they stand for."""

import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import numpy as np
from scipy.interpolate import PchipInterpolator

from evencell.errors import InputError
from evencell.logs import numbers
from evencell.logs.advice import Unclear, listing
from evencell.logs.capacity_sheet import AMOUNT, CAPACITY, LEAST_POINTS, SHARE, Sheet, find_sheets
from evencell.logs.headers import QUANTITIES, Quantity, split
from evencell.logs.options import Options

_REMAINING = re.compile("soc|stateofcharge|remaining|left")
_RATE = re.compile(r"(?<![\w.,/-])(?:(\d*[.,]?\d+)\s*(c|a|ma)|c\s*/\s*(\d+))(?![a-z])", re.IGNORECASE)
_CELSIUS = re.compile(r"([-\u2212]?\d+)\s*(?:[°º]|deg)\s*c", re.IGNORECASE)
_SMOOTH_POINTS = 200  # a shorter table is interpolated to as many
_LEAST_SHARE, _MOST_SHARE = 0.2, 1.1  # of the capacity
_USUAL_RATE_C = 0.2  # at which datasheets rate a cell
_MOST_RATE_C = 30
_MILLIVOLTS_FROM = 100
_AT_FULL_V = 0.015
_RESTING_S = 36_000  # the time that a table of rest voltages is spread over

Columns = dict[str, np.ndarray]


def read_curves(
    path: Path, options: Options, capacity_ah: float, full_v: float, notes: list[str]
) -> list[tuple[str, Columns]]:
    """Each curve's description and its log. None at all if the file is no such table."""
    sheets = find_sheets(path, options)
    curves = [each for sheet in sheets for each in _curves(sheet, options, capacity_ah, full_v, notes)]
    notes += [f"a table of voltage against capacity, read as {listing(c[0] for c in curves)}"] * bool(curves)
    return curves


def _curves(
    sheet: Sheet, options: Options, capacity_ah: float, full_v: float, notes: list[str]
) -> Iterator[tuple[str, Columns]]:
    """Each column of voltage goes with the nearest column of capacity before it."""
    voltages = _voltage_columns(sheet, options)
    currents, temperatures = (sheet.find(name, options)[:1] for name in ("current_a", "temp_c"))
    temperatures = [index for index in temperatures if index not in voltages]
    used = [*sheet.capacities, *voltages, *currents, *temperatures]
    decimal = options.decimal or numbers.decimal_mark(chain(*map(sheet.texts, used))) or "."
    if unread := [i for i in range(len(sheet.headings)) if i not in used and any(sheet.texts(i))]:
        notes.append(f"not read: {listing(map(sheet.label, unread))}")

    def read(index: int, name: str) -> np.ndarray:
        quantity = QUANTITIES.get(name, CAPACITY)
        unit = options.units.get(name) or _unit(sheet, index, quantity)
        usual = unit if quantity.scale(unit) else next(iter(quantity.units))
        values = numbers.to_numbers(sheet.texts(index), quantity, usual, decimal)
        _check_numbers(sheet, index, values, options, notes)
        return values

    for index in voltages:
        x = max((i for i in sheet.capacities if i < index), default=sheet.capacities[0])
        heading, volts = sheet.headings[index], read(index, "voltage_v")
        volts /= 1000 if np.nanmedian(volts) > _MILLIVOLTS_FROM else 1
        share = _share(sheet, x, read(x, "capacity"), capacity_ah, notes)
        amps = (
            np.abs(read(currents[0], "current_a")) if currents else _current_a(heading, options, capacity_ah)
        )
        if np.nanmax(amps) > _MOST_RATE_C * capacity_ah:
            advice = "--unit current=mA" if currents else "--current-a, in amperes"
            raise InputError(
                f"{np.nanmax(amps):g} A is over {_MOST_RATE_C} C; check --capacity-ah and {advice}"
            )
        celsius = read(temperatures[0], "temp_c") if temperatures else _celsius(heading, options)
        points = np.column_stack(np.broadcast_arrays(share, volts, amps, celsius))
        points = points[np.isfinite(points[:, :3]).all(axis=1)]
        if len(np.unique(points[:, 0])) < LEAST_POINTS:
            raise InputError(f"{sheet.label(index)} has fewer than {LEAST_POINTS} points")
        name, unit = split(sheet.headings[x], CAPACITY)
        may_be_soc = bool(_REMAINING.search(name)) or not (AMOUNT.fullmatch(name) or unit.endswith("ah"))
        for piece in _pieces(points):
            yield _as_log(piece, may_be_soc, capacity_ah, full_v if currents else full_v - _AT_FULL_V)


def _voltage_columns(sheet: Sheet, options: Options) -> list[int]:
    found = sheet.find("voltage_v", options)
    others = [i for i in range(len(sheet.headings)) if i not in sheet.capacities and any(sheet.texts(i))]
    if "voltage_v" not in options.columns:
        named = [i for i in others if _RATE.search(sheet.headings[i]) or _CELSIUS.search(sheet.headings[i])]
        found = sorted({*found, *named}) or (others if len(others) == 1 else [])
    if not found:
        raise InputError(f"no column of voltage among {sheet.labels()}; give --column voltage=NUMBER")
    return found


def _unit(sheet: Sheet, index: int, quantity: Quantity) -> str:
    return split(sheet.headings[index], quantity)[1] or numbers.unit_in_cells(sheet.texts(index)[:20])


def _check_numbers(sheet: Sheet, index: int, values: np.ndarray, options: Options, notes: list[str]) -> None:
    texts = sheet.texts(index)
    bad = [i for i in np.flatnonzero(~np.isfinite(values)) if texts[i].strip("-")]
    if not np.isfinite(values).any():
        raise InputError(f"{sheet.label(index)} holds no number")
    if bad:
        cause = f"line {sheet.rows[bad[0]][0]}: {sheet.label(index)} is '{texts[bad[0]][:40]}', not a number"
        if not options.skip_bad_rows:
            raise Unclear(f"{cause}; mend it, or leave such rows out with --skip-bad-rows", "--skip-bad-rows")
        notes.append(f"skipped {len(bad)} bad row(s); {cause}")


def _share(sheet: Sheet, index: int, values: np.ndarray, capacity_ah: float, notes: list[str]) -> np.ndarray:
    """Of the capacity. Values with a unit are already in ampere-hours, or are shares."""
    values, unit = np.abs(values), _unit(sheet, index, CAPACITY)
    wholes = {"Ah": capacity_ah, "mAh": 1000 * capacity_ah, "%": 100.0, "parts of 1": 1.0}
    if unit in CAPACITY.units and unit:
        wholes = {"": capacity_ah if unit.endswith("ah") else 1.0}
    elif SHARE.fullmatch(split(sheet.headings[index], CAPACITY)[0]):
        del wholes["Ah"], wholes["mAh"]
    most = float(np.nanmax(values))
    for name, whole in wholes.items():
        if _LEAST_SHARE <= most / whole <= _MOST_SHARE:
            notes += [f"no unit is stated; taking {sheet.label(index)} in {name}"] * bool(name)
            return values / whole
    reach = f"{most:g} Ah" if unit.endswith("ah") else f"{most:.0%}" if "" in wholes else f"{most:g}"
    raise InputError(
        f"{sheet.label(index)} reaches {reach}, which does not suit --capacity-ah {capacity_ah:g}"
    )


def _current_a(heading: str, options: Options, capacity_ah: float) -> float:
    if match := _RATE.search(_CELSIUS.sub("", heading)):
        if match[3]:
            return capacity_ah / max(int(match[3]), 1)
        return float(match[1].replace(",", ".")) * {"c": capacity_ah, "a": 1, "ma": 1e-3}[match[2].lower()]
    if options.current_a is None:
        usual = f"{_USUAL_RATE_C * capacity_ah:.3g}"
        raise Unclear(
            "a table of voltage against capacity, which does not say at what current it was taken; give"
            f" --current-a, with 0 for rest voltages. Datasheets often use {_USUAL_RATE_C} C, here {usual} A",
            *("--current-a", usual),
        )
    return options.current_a


def _celsius(heading: str, options: Options) -> float:
    if match := _CELSIUS.search(heading):
        return float(match[1].replace("\u2212", "-"))
    return np.nan if options.temp_c is None else options.temp_c


def _pieces(points: np.ndarray) -> list[np.ndarray]:
    """A capacity that starts again begins another curve. Points that are merely out of order do not."""
    steps = np.diff(points[:, 0])
    restarts = np.flatnonzero(steps * np.sign(np.median(steps) or 1) < -np.ptp(points[:, 0]) / 2)
    pieces = np.split(points, restarts + 1)
    return pieces if all(len(np.unique(each[:, 0])) >= LEAST_POINTS for each in pieces) else [points]


def _as_log(points: np.ndarray, may_be_soc: bool, capacity_ah: float, held_v: float) -> tuple[str, Columns]:
    """A voltage that falls is a discharge from full. One that rises is by SOC, or a charge from empty."""
    rises = np.polyfit(points[:, 0], points[:, 1], 1)[0] > 0
    way = 1 if rises and not may_be_soc else -1
    if rises and may_be_soc:
        points = np.column_stack([1 - points[:, 0], points[:, 1:]])
    if points[:, 2].any():
        # Left out: rests, a first point from before the load, and a charge's unknown current at its end.
        points = points[(points[:, 2] > 0) & (points[:, 1] < held_v)]
    points = points[np.unique(points[:, 0], return_index=True)[1]]
    if len(points) < LEAST_POINTS - 1:
        raise InputError("hardly a point is under this cell's full voltage; is it one cell's, in volts?")
    moved = points[:, 0]
    if len(moved) < _SMOOTH_POINTS:
        moved = np.linspace(moved[0], moved[-1], _SMOOTH_POINTS)
    volts, amps = PchipInterpolator(points[:, 0], points[:, 1:3])(moved).T
    steps = np.diff(moved, prepend=0)
    columns = {
        "time_s": np.cumsum(3600 * capacity_ah * steps / amps if amps.any() else _RESTING_S * steps),
        "current_a": way * amps,
        "voltage_v": volts,
        "soc_ref": moved if way > 0 else 1 - moved,
    }
    what = (
        f"a {'charge' if way > 0 else 'discharge'} at {np.median(amps):.3g} A"
        if amps.any()
        else "rest voltages"
    )
    if len(celsius := points[np.isfinite(points[:, 3]), 3]):
        columns["temp_c"] = np.full(len(moved), np.median(celsius))
        what += f" and {np.median(celsius):.0f} °C"
    return what, columns
