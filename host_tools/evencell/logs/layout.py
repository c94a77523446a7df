"""Finds a table's headings below any title, and decides which column is which."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

from evencell.errors import InputError
from evencell.logs.cells import find_cells
from evencell.logs.headers import QUANTITIES, TEXT, quantity_of, recognise, split, unit_key
from evencell.logs.options import Options
from evencell.logs.source import Table

_TITLE_LINES = 500
_UNITS = {unit for quantity in QUANTITIES.values() for unit in quantity.units if unit}
# Headings that mark Arbin's and Digatron's exports, in which a positive current charges.
_TESTERS = ({"data_point", "step_index"}, {"prog time", "ahaccu"})


@dataclass
class Column:
    index: int
    heading: str
    unit: str


@dataclass
class Layout:
    table: Table
    last_line: int  # of the headings, or of the units below them
    headings: list[str]
    units: list[str]
    candidates: dict[str, list[int]]  # the columns that fit each of evencell's names equally well

    @property
    def from_known_tester(self) -> bool:
        return any(marks <= {heading.lower() for heading in self.headings} for marks in _TESTERS)

    def columns(self, options: Options) -> dict[str, Column]:
        columns = {}
        for name, (index, *others) in self.candidates.items():
            quantity = quantity_of(name)
            if others and name not in TEXT:
                listing = " and ".join(f"'{self.headings[i]}' (column {i + 1})" for i in (index, *others[:5]))
                fix = f"choose one with --column {quantity.word}={index + 1}"
                raise InputError(
                    f"{listing} could each be {name}; {fix if name in QUANTITIES else 'rename all but one'}"
                )
            unit = split(self.headings[index], quantity)[1] or self.units[index]
            unit = options.units.get(name if name in QUANTITIES else _like(name), unit)
            columns[name] = Column(index, self.headings[index], unit)
        return columns


def _like(cell_column: str) -> str:
    return "voltage_v" if cell_column.endswith("_v") else "soc"


def find_layouts(tables: list[Table], options: Options, need: Sequence[str], trace: bool) -> list[Layout]:
    """The tables to read, in order: one, unless several sheets were asked for."""
    need = ("time_s", *need, *(name for name, text in options.columns.items() if text.lower() != "none"))
    if tables and tables[0].sheet is None:
        tried = []
        for table in tables:
            tried.append(_find(table, options, need, trace))
            if _complete(tried[-1], need):
                return tried[-1:]
        raise _missing(tried, options, need)
    sheets = {table.sheet: table for table in tables}
    for name in options.sheets:
        if name not in sheets:
            raise InputError(f"no sheet '{name}'; there are {', '.join(map(repr, sheets))}")
    tried = [_find(sheets[name], options, need, trace) for name in options.sheets or sheets]
    found = [layout for layout in tried if _complete(layout, need)]
    if not found or (options.sheets and len(found) < len(tried)):
        raise _missing([layout for layout in tried if not _complete(layout, need)], options, need)
    if not options.sheets:
        # Arbin adds a sheet with the same headings and one row per cycle.
        found = [layout for layout in found if not str(layout.table.sheet).startswith("Statistics")] or found
        if len(found) > 1:
            names = ", ".join(repr(layout.table.sheet) for layout in found)
            raise InputError(
                f"sheets {names} each hold a log; choose with --sheet, or repeat it to join them"
            )
    return found


def _complete(layout: Layout, need: Sequence[str]) -> bool:
    found = {*layout.candidates, *(["voltage_v"] if "cell1_v" in layout.candidates else [])}
    return found.issuperset(need) and len(_used(layout)) > 1


def _used(layout: Layout) -> set[int]:
    return {indices[0] for name, indices in layout.candidates.items() if name not in ("date", "mode")}


def _find(table: Table, options: Options, need: Sequence[str], trace: bool) -> Layout:
    """The first row that has every needed heading and data below it, or else the nearest miss."""
    rows = []
    try:
        for line, cells in islice(table.rows(), _TITLE_LINES):
            if "".join(cells).strip():
                rows.append((line, [cell.strip() for cell in cells]))
    except InputError:
        if not rows:  # later damage is reported when the data is read
            raise
    best = Layout(table, 0, rows[0][1] if rows else [], [], {})
    for (line, cells), (next_line, below) in zip(rows, [*rows[1:], (0, [])], strict=False):
        if not any(cell[:1].isalpha() for cell in cells):
            continue
        units = [unit_key(cell[:40]) for cell in below]
        has_units = not _UNITS.isdisjoint(units) or any(cell[:1] in ("(", "[") for cell in below)
        if not has_units or any(unit.lstrip("+-")[:1].isdigit() for unit in units):
            units = []
        layout = Layout(table, next_line if units else line, cells, units + [""] * len(cells), {})
        layout.candidates = _candidates(layout, options, trace)
        if _complete(layout, need):
            return layout
        if len(_used(layout)) > len(_used(best)):
            best = layout
    return best


def _candidates(layout: Layout, options: Options, trace: bool) -> dict[str, list[int]]:
    ranked: dict[str, dict[int, list[int]]] = {}
    for index, heading in enumerate(layout.headings):
        for name, rank in recognise(heading, layout.units[index], trace):
            ranked.setdefault(name, {}).setdefault(rank, []).append(index)
    found = {name: ranks[min(ranks)] for name, ranks in ranked.items() if name not in options.columns}
    for name, text in options.columns.items():
        named = [i for i, heading in enumerate(layout.headings) if heading.lower() == text.lower()]
        numbered = [i for i in range(len(layout.headings)) if str(i + 1) == text]
        if named or numbered:
            found[name] = named or numbered
    cells = find_cells(layout.headings, layout.units)
    if not any(indices in found.values() for indices in cells.values()):  # or one cell has been chosen
        found |= cells
    if found.get("date") == found.get("time_s"):
        found.pop("date", None)
    return found


def _missing(tried: list[Layout], options: Options, need: Sequence[str]) -> InputError:
    if not tried:
        return InputError("the workbook has no sheet of cells")
    best = max(tried, key=lambda layout: (len(_used(layout)), len(layout.headings)))
    shown = ", ".join(f"'{heading[:40]}'" for heading in best.headings[:24] if heading) or "none"
    absent = [name for name in dict.fromkeys(need) if name not in best.candidates]
    if not absent:
        return InputError(f"no column of voltage, current, temperature or state of charge among {shown}")
    if not any(heading[:1].isalpha() for heading in best.headings):
        return InputError("no row of headings; add one, such as time_s,current_a,voltage_v,temp_c")
    wanted = " or ".join(f"'{options.columns[n]}'" if n in options.columns else n for n in absent)
    fix = " ".join(f"--column {quantity_of(name).word}=HEADING" for name in absent)
    return InputError(f"no column {wanted} among the headings {shown}; name it with {fix}")
