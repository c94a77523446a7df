"""Finds a table of voltage against capacity in a file, with its headings and its columns of capacity."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

from evencell.errors import InputError
from evencell.logs.advice import listing
from evencell.logs.headers import Quantity, recognise, split
from evencell.logs.layout import TITLE_LINES, units_in
from evencell.logs.options import Options
from evencell.logs.sample import is_value
from evencell.logs.source import Row, Table, open_tables

_UNITS = {"ah": (1.0, 0.0), "mah": (1e-3, 0.0), "%": (0.01, 0.0), "pct": (0.01, 0.0), "": (1.0, 0.0)}
CAPACITY = Quantity("capacity", (), _UNITS, "Ah, mAh or %", 0, 1e9)
SHARE = re.compile("soc(?:ref)?|stateofcharge|dod|depthofdischarge")
AMOUNT = re.compile(
    "(?:(?:dis)?charged?|d?chg|remaining|step|cell)?(?:capacity|capa?|charge|q|m?ah|amphours|kapazitat|容量)"
    "(?:discharged?|removed|remaining|left|out)?|discharged"
)
LEAST_POINTS = 4
_MOST_ROWS = 200_000
_ROWS_TO_JUDGE = 50


@dataclass
class Sheet:
    name: str | None
    headings: list[str]  # with any units from the row below
    rows: list[Row]
    capacities: list[int]

    def texts(self, index: int) -> list[str]:
        return [cells[index].strip() if index < len(cells) else "" for _, cells in self.rows]

    def label(self, index: int) -> str:
        return f"'{self.headings[index][:40]}'" if self.headings[index] else f"column {index + 1}"

    def labels(self) -> str:
        return listing(map(self.label, range(len(self.headings))))

    def find(self, name: str, options: Options) -> list[int]:
        """The columns for one of evencell's names: the one that the user chose, or those that fit."""
        chosen, headings = options.columns.get(name, "").lower(), list(enumerate(self.headings))
        if not chosen:
            return [i for i, heading in headings if name in _names(heading)]
        found = [i for i, heading in headings if chosen in (heading.lower(), str(i + 1))]
        if not found and chosen != "none":
            raise InputError(f"no column '{chosen}' among {self.labels()}")
        return found


def find_sheets(path: Path, options: Options) -> list[Sheet]:
    """A log with times has none."""
    with open_tables(path, options.encoding) as tables:
        chosen = [table for table in tables if not options.sheets or table.sheet in options.sheets]
        if any(_is_a_log(table, options) for table in chosen):
            return []
        sheets = [sheet for table in chosen if (sheet := _as_sheet(table))]
    if sheets and sheets[0].name is None:  # these are ways to split the same text
        return [max(sheets, key=_rows_of_values)]
    return sheets


def _rows_of_values(sheet: Sheet) -> int:
    return sum(all(map(is_value, filter(None, cells))) for _, cells in sheet.rows[:_ROWS_TO_JUDGE])


def _names(heading: str) -> set[str]:
    return {name for name, _ in recognise(heading, "", False)}


def _is_capacity(heading: str) -> bool:
    name, unit = split(heading, CAPACITY)
    return bool(SHARE.fullmatch(name) or AMOUNT.fullmatch(name) or unit in ("ah", "mah"))


def _filled_rows(table: Table) -> Iterator[Row]:
    rows = ((line, [cell.strip() for cell in cells]) for line, cells in table.rows())
    return (row for row in rows if any(row[1]) and not row[1][0].startswith(("# ", "```")))


def _is_a_log(table: Table, options: Options) -> bool:
    """Whether it has a time, and a current of its own or none that was given."""
    with suppress(InputError):  # damage is reported when the data is read
        for _, cells in islice(_filled_rows(table), TITLE_LINES):
            headings = [cell for cell in cells if cell and not is_value(cell)]
            names = set(options.columns).union(*map(_names, headings if len(headings) > 1 else ()))
            if "time_s" in names and ("current_a" in names or options.current_a is None):
                return True
    return False


def _as_sheet(table: Table) -> Sheet | None:
    """It needs a heading of capacity, or just two columns."""
    rows, head = _filled_rows(table), []
    with suppress(InputError):
        head = list(islice(rows, TITLE_LINES))
    found = _below_headings(head) or _in_two_columns(head)
    if not found:
        return None
    first, headings, capacities = found
    data = list(islice(chain(head[first:], rows), _MOST_ROWS + 1))
    if len(data) > _MOST_ROWS:
        raise InputError(f"more than {_MOST_ROWS:,} rows, the limit for a table without times")
    return Sheet(table.sheet, headings, data, capacities)


def _below_headings(head: Sequence[Row]) -> tuple[int, list[str], list[int]] | None:
    for place, (_, headings) in enumerate(head[:-2]):
        capacities = [i for i, heading in enumerate(headings) if _is_capacity(heading)]
        units = head[place + 1][1] if units_in(head[place + 1][1]) else []
        first = place + 1 + bool(units)
        below = [cells[capacities[0] :][:1] for _, cells in head[first : first + LEAST_POINTS] if capacities]
        if sum(is_value("".join(cell)) for cell in below) >= LEAST_POINTS - 1:
            units = [unit.strip("()[]") for unit in units] + [""] * len(headings)
            named = [
                f"{text} ({unit})" if unit else text for text, unit in zip(headings, units, strict=False)
            ]
            return first, named, capacities
    return None


def _in_two_columns(head: Sequence[Row]) -> tuple[int, list[str], list[int]] | None:
    """As a graph's digitiser writes it: x, then y."""
    counts = [sum(map(bool, cells)) * all(map(is_value, filter(None, cells))) for _, cells in head]
    if counts.count(2) < max(LEAST_POINTS, len(head) / 2) or max(counts) > 2:
        return None
    first = counts.index(2)
    used = [i for i, cell in enumerate(head[first][1]) if is_value(cell)]
    while first and any(map(is_value, head[first - 1][1])) and len(head[first - 1][1]) > used[1]:
        first -= 1  # a damaged row, which is to be reported
    above = head[first - 1][1] if first else []
    headings = above if len(above) > used[1] else [""] * (used[1] + 1)
    if any(_names(heading) - {"voltage_v"} for heading in headings):
        return None
    return first, headings, [used["voltage_v" in _names(headings[used[0]])]]
