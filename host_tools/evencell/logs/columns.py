"""Chooses among the columns that a layout offers, by what they hold, and says what is left out."""

import re
from collections.abc import Collection

from evencell.logs.advice import listing
from evencell.logs.cells import is_cell, names_a_cell
from evencell.logs.headers import QUANTITIES, counts_from_start
from evencell.logs.layout import Column, Layout
from evencell.logs.options import Options
from evencell.logs.sample import Sample
from evencell.logs.units import settle_units

_CELL_V = (0.5, 5.5)
_MEASURED = ("voltage_v", "current_a", "temp_c")
_MEASURED_WORDS = re.compile("volt|curr|temp|cell(?! ?id|$)", re.IGNORECASE)


def choose_columns(layout: Layout, options: Options, trace: bool, notes: list[str]) -> dict[str, Column]:
    sample, candidates = layout.sample(options), layout.candidates
    if layout.from_evencell:
        candidates.pop("mode", None)  # its `state` is the firmware's, not the current's direction
    if "date" in candidates and not _completes_the_time(layout, sample):
        del candidates["date"]
    if "temp_c" in candidates and "temp_c" not in options.columns:
        _choose_probe(layout, sample, notes)
    cells = {name: indices[0] for name, indices in candidates.items() if is_cell(name)}
    if cells and "cells" not in options.columns and not _are_in_series(layout, sample, cells.values(), trace):
        for name in cells:
            del candidates[name]
    elif any(layout.headings[index] not in (name, "") for name, index in cells.items()):
        first, *_, last = [*cells.values()] * 2
        notes.append(f"{len(cells)} cell(s), from {layout.label(first)} to {layout.label(last)}")
    columns = layout.columns(options)
    settle_units(layout, sample, columns, options, notes)
    if not layout.from_evencell:
        _note_unread(layout, sample, {column.index for column in columns.values()}, trace, notes)
    return columns


def _completes_the_time(layout: Layout, sample: Sample) -> bool:
    """Whether the date is only a date, beside a time of day."""
    days = (text.removesuffix(" 00:00:00") for text in sample.texts(layout.candidates["date"][0]))
    heading = layout.headings[layout.candidates["time_s"][0]]
    return not counts_from_start(heading) and not any(":" in day for day in days)


def _choose_probe(layout: Layout, sample: Sample, notes: list[str]) -> None:
    """The best-named probe that is fitted. One that is not reads zero, or far out of range."""
    quantity, probes = QUANTITIES["temp_c"], layout.ranked["temp_c"]

    def is_wild(index: int) -> bool:
        factor, offset = quantity.scale(layout.unit(index, "temp_c")) or (0, 0)
        celsius = sample.readings(index) * factor + offset
        return len(celsius) > 0 and not ((celsius >= quantity.low) & (celsius <= quantity.high)).any()

    if layout.headings[probes[0]] == "temp_c":
        return
    sane = [index for index in probes if not is_wild(index)]
    fitted = [index for index in sane if sample.typical(index)]
    layout.candidates["temp_c"] = (fitted or sane or probes)[:1]
    if fitted and (len(probes) > 1 or re.search("amb|chamber|env", layout.headings[fitted[0]].lower())):
        notes.append(f"the temperature is {layout.label(fitted[0])}; --column temp=HEADING takes another")


def _are_in_series(layout: Layout, sample: Sample, cells: Collection[int], trace: bool) -> bool:
    """Numbered voltages may also be a cell's electrodes, or taps that are measured from the pack's end."""

    def volts(index: int) -> float:
        value = sample.typical(index)
        return value / 1000 if value > 1000 * _CELL_V[0] else value

    named = all(names_a_cell(layout.headings[index]) for index in cells)
    whole = layout.candidates.get("voltage_v")
    if named and (trace or not whole):
        return True
    fitted = [value for value in map(volts, cells) if value]
    if not fitted or not (named or _CELL_V[0] < min(fitted) <= max(fitted) < _CELL_V[1]):
        return False
    if whole and len(fitted) < 2:
        return False
    return not whole or not 0 < volts(whole[0]) < 1.5 * min(max(fitted), _CELL_V[1])


def _note_unread(layout: Layout, sample: Sample, read: set[int], trace: bool, notes: list[str]) -> None:
    """For a picture, every column of numbers counts. Otherwise, only those that may be readings."""

    def is_reading(index: int) -> bool:
        units = {name: layout.unit(index, name) for name in _MEASURED}
        if any(units.values()) and not layout.headings[index].lower().startswith("cycle"):  # Maccor's Cycle C
            return any(QUANTITIES[name].scale(unit) for name, unit in units.items())
        like_a_cell = not sample.is_whole(index) and 2 < sample.typical(index) < _CELL_V[1]
        return like_a_cell or bool(_MEASURED_WORDS.search(layout.headings[index]))

    unread = [i for i in range(len(layout.headings)) if i not in read and len(sample.readings(i))]
    readings = [index for index in unread if is_reading(index)]
    if named := readings + [index for index in unread if trace and index not in readings]:
        notes.append(f"not read: {listing(map(layout.label, named))}")
