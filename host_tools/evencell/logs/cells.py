"""Finds the columns that hold the voltages of a pack's cells."""

import re
from collections.abc import Sequence

from evencell.logs.headers import QUANTITIES, name_and_unit

_VOLTAGE = QUANTITIES["voltage_v"]
_VOLTS = "(?:voltages?|volts?|vol|spannung|tension|m?v|u)"
_CELL = "(?:cells?|zellen?|zell|cellule|celda|cellgroup|group|brick)"
_OWNER = "(?:bms|batt?|battery|pack)?(?:(?:module|mod|m|bank|string)#)?"
# Patterns for a heading's letters, with # for each number, the surest first. Bitrode counts A1, A2 ... B1.
_NAMES = (
    re.compile(f"{_OWNER}{_VOLTS}?{_CELL}{_VOLTS}?(?P<bank>[a-h])?##?{_VOLTS}?"),
    re.compile(
        f"(?:{_OWNER}|aux|auxiliary)(?:{_VOLTS}?(?:c|ch|channel|b)|c?{_VOLTS})(?P<bank>[a-h])?#{_VOLTS}?"
    ),
)


def is_cell(name: str) -> bool:
    return name.startswith("cell") and name.endswith("_v")


def find_cells(headings: Sequence[str], units: Sequence[str]) -> dict[str, list[int]]:
    """`cell1_v` and so on, each with the columns that claim to be it."""
    for pattern in _NAMES:
        places: dict[tuple[int, ...], list[int]] = {}
        for index, heading in enumerate(headings):
            name, unit = name_and_unit(heading, _VOLTAGE)
            match = pattern.fullmatch(re.sub(r"[^\w#]|_", "", re.sub(r"\d+", "#", name.replace("#", ""))))
            if match and (unit or units[index] or "v") in _VOLTAGE.units:
                bank = [ord(match["bank"])] if match["bank"] else []
                places.setdefault((*bank, *map(int, re.findall(r"\d+", name))), []).append(index)
        if len(places) > (pattern is not _NAMES[0]):  # a lone V1 is some other voltage
            return {f"cell{n}_v": places[place] for n, place in enumerate(sorted(places), 1)}
    return {}
