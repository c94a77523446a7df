"""Finds the columns that hold the voltages of a pack's cells."""

import re
from collections.abc import Sequence

from evencell.logs.headers import QUANTITIES, name_and_unit

_VOLTAGE = QUANTITIES["voltage_v"]
_VOLTS = "(?:voltages?|volts?|vol|spannung|tension|m?v|u|电压)"
_CELL = "(?:cells?|zellen?|zell|cellule|celda|cellgroup|group|brick|单体)"
_OWNER = "(?:bms|batt?|battery|pack)?(?:(?:module|mod|m|bank|string|bms|battery|pack)#)?"
_NUMBER = "(?:no|nr)?(?P<bank>[a-h])?#"  # Bitrode counts A1, A2 ... B1
# Patterns for a heading's letters, with # for each number. A vague name may be that of some other voltage.
_PLAIN = re.compile(f"{_OWNER}{_VOLTS}?{_CELL}{_VOLTS}?{_NUMBER}#?{_VOLTS}{{0,2}}")
_VAGUE = re.compile(
    f"(?:{_OWNER}|aux|auxiliary)(?:{_VOLTS}?(?:c|cp|ch|channel|b|batt?|battery)|c?{_VOLTS}){_NUMBER}{_VOLTS}?"
)


def is_cell(name: str) -> bool:
    return name.startswith("cell") and name.endswith("_v")


def names_a_cell(heading: str) -> bool:
    return bool(_place(_PLAIN, heading, ""))


def find_cells(headings: Sequence[str], units: Sequence[str]) -> dict[str, list[int]]:
    """`cell1_v` and so on, each with the columns that claim to be it."""
    for pattern, least in ((_PLAIN, 1), (_VAGUE, 2)):
        places: dict[tuple[int, ...], list[int]] = {}
        for index, heading in enumerate(headings):
            if place := _place(pattern, heading, units[index]):
                places.setdefault(place, []).append(index)
        if len(places) >= least:
            as_written = all(len(place) == 1 and place[0] > 0 for place in places)
            numbered = enumerate(sorted(places), 1)
            return {f"cell{place[0] if as_written else n}_v": places[place] for n, place in numbered}
    return {}


def _place(pattern: re.Pattern[str], heading: str, unit_below: str) -> tuple[int, ...]:
    """The numbers that order a cell in its pack, or none if the heading is not a cell's."""
    if not re.search(r"[^\W\d_].*\d", heading[:100], re.DOTALL):
        return ()
    name, unit = name_and_unit(heading, _VOLTAGE)
    if unit.isdigit():  # CellVoltage[3]
        name, unit = f"{name} {unit}", ""
    match = pattern.fullmatch(re.sub(r"[^\w#]|_", "", re.sub(r"\d+", "#", name.replace("#", ""))))
    if not match or not _VOLTAGE.scale(unit or unit_below or "v"):
        return ()
    return (*map(ord, match["bank"] or ""), *map(int, re.findall(r"\d+", name)))
