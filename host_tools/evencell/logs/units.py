"""Settles the unit of a column that does not state one, or asks for it."""

from contextlib import suppress

import numpy as np

from evencell.errors import InputError
from evencell.logs.advice import Unclear, listing
from evencell.logs.cells import is_cell
from evencell.logs.clock import Clock
from evencell.logs.headers import TEXT, quantity_of
from evencell.logs.layout import Column, Layout
from evencell.logs.numbers import unit_in_cells
from evencell.logs.options import Options
from evencell.logs.sample import Sample

_USUAL = {"time_s": "s", "current_a": "A", "voltage_v": "V", "temp_c": "C"}
_ONLY_CELSIUS = (-45, 60)  # a room in Fahrenheit, kelvins or tenths reads more
_ONLY_VOLTS = 100
_CELL_MV = (1000, 5500)


def settle_units(
    layout: Layout, sample: Sample, columns: dict[str, Column], options: Options, notes: list[str]
) -> None:
    taken: dict[str, str] = {}
    cells = [column.index for name, column in columns.items() if is_cell(name)]
    for name, column in columns.items():
        if name in TEXT or (name == "time_s" and sample.is_clock(column.index)):
            continue
        quantity = quantity_of(name)
        column.unit = column.unit or unit_in_cells(sample.texts(column.index)[:20])
        if quantity.scale(column.unit):
            continue
        index = max(cells, key=sample.typical) if is_cell(name) else column.index  # some may be unfitted
        unit = "" if column.unit else _evident(layout, sample, name, index)
        if is_cell(name) and not (unit or column.unit):
            unit = options.units.get("voltage_v", "")
        if not unit and next(layout.rows(), None) is None:
            raise InputError("no rows of data")
        if not unit:
            cause = f"has the unknown unit '{column.unit}'" if column.unit else "has no unit"
            raise ask_for_unit(layout, options, name, index, cause)
        column.unit = unit.lower()
        if sample.typical(index):
            taken["the cells" if is_cell(name) else layout.label(index)] = unit
    if taken:
        notes.append(f"no unit is stated; taking {listing(f'{what} in {u}' for what, u in taken.items())}")


def _evident(layout: Layout, sample: Sample, name: str, index: int) -> str:
    """The unit, if the values or the tester leave only one."""
    readings, typical = sample.readings(index), sample.typical(index)
    if name == "time_s" and (unit := _by_timestamps(layout, sample, index)):
        return unit
    if name == "temp_c":
        return "C" if ((readings >= _ONLY_CELSIUS[0]) & (readings <= _ONLY_CELSIUS[1])).all() else ""
    if name.endswith("_v") and 0 < typical < _ONLY_VOLTS and not sample.is_whole(index):
        return "V"
    if is_cell(name):
        return "mV" if _CELL_MV[0] < typical < _CELL_MV[1] else ""
    return _USUAL.get(name, "") if layout.implies_units else ""


def _by_timestamps(layout: Layout, sample: Sample, index: int) -> str:
    """The unit in which a time keeps pace with a clock beside it."""
    steps = np.diff(sample.numbers(index))
    for other in filter(sample.is_clock, layout.ranked.get("time_s", ())):
        with suppress(InputError):
            steps_s = np.diff(Clock("", None).read(sample.texts(other))[0])
            onward = (steps >= 0) & (steps_s >= 0)
            span, span_s = steps[onward].sum(), steps_s[onward].sum()
            for unit in ("s", "ms", "min", "h", "d"):
                if abs(span * quantity_of("time_s").units[unit][0] - span_s) < span_s / 4:
                    return unit
    return ""


def ask_for_unit(layout: Layout, options: Options, name: str, index: int, cause: str) -> Unclear:
    """Propose the likeliest unit, and show what it would mean."""
    quantity, sample = quantity_of(name), layout.sample(options, long=True)
    unit = _likeliest(sample, name, index)
    factor, offset = quantity.scale(unit.lower()) or (1, 0)
    values = sample.readings(index) * factor + offset
    usual = _USUAL.get("voltage_v" if is_cell(name) else name, "")
    if not len(values):
        meaning = "can be read"
    elif name == "time_s":
        meaning = f"has steps of {np.median(np.diff(values)) if len(values) > 1 else 0:.4g} s"
    else:
        meaning = f"runs from {values.min():.4g} to {values.max():.4g} {usual}".rstrip()
    choice = f"{'cells' if is_cell(name) else quantity.word}={unit}"
    return Unclear(
        f"{layout.label(index)} {cause}; with --unit {choice} it {meaning} "
        f"(the units are {quantity.unit_help}, after any scale such as 10 or 0.1)",
        "--unit",
        choice,
    )


def _likeliest(sample: Sample, name: str, index: int) -> str:
    readings, typical, whole = sample.readings(index), abs(sample.typical(index)), sample.is_whole(index)
    if name == "time_s":
        step = float(np.median(np.diff(readings))) if len(readings) > 1 else 1
        return "ms" if whole and step >= 100 else "h" if 0 < step < 0.009 else "s"
    if name == "current_a":
        if whole and sample.rows and sample.rows[0][0].startswith("$"):  # an iCharger's record
            return "10mA"
        return "mA" if typical > (20 if whole else 300) else "A"
    if name == "temp_c":
        return "F" if typical < 140 else "K" if 230 < typical < 350 and not whole else "0.1C"
    if name.endswith("_v"):
        return "mV" if typical > 1000 else "10mV" if whole and typical > 150 else "V"
    return "%"
