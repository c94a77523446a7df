"""A bar for every cell, with as much detail as fits."""

import math
from collections.abc import Collection
from typing import NamedTuple

from rich.text import Text

from evencell.link.dashboard.cells import Cell, Estimate, cells_of
from evencell.link.dashboard.poller import Reading
from evencell.link.dashboard.wording import FAULT, GAIN, LABEL, LOSS

LIMITS, WARNED_OF = "*", "!"  # after a cell's number
_ACROSS = " ▏▎▍▌▋▊▉█"
_UPWARDS = " ▁▂▃▄▅▆▇█"
_LEAST_ROW_WIDTH = 18  # below this the bars stand upright
_LEAST_BAR_WIDTH = 8  # details give way to keep this much
_GAP = "  "
# The last is the first to go.
_DETAILS = (
    "SOC",
    "Capacity",
    "Resistance",
    "SOC sigma",
    "current",
    "Capacity sigma",
    "Resistance sigma",
    "V",
)


class _Scale(NamedTuple):
    low_mv: int
    high_mv: int

    def eighths(self, cell: Cell, length: int) -> int:
        return max(1, round(8 * length * (cell.mv - self.low_mv) / (self.high_mv - self.low_mv)))


def cell_bars(reading: Reading, width: int, height: int) -> Text:
    cells = cells_of(reading)
    if not any(cell.mv for cell in cells):
        return Text("No cell has been measured yet.", LABEL)
    lowest, highest = min(cells, key=lambda cell: cell.mv), max(cells, key=lambda cell: cell.mv)
    # The bars span the pack's own range, in steps of 50 mV; from zero they would all look alike.
    scale = _Scale((lowest.mv - 10) // 50 * 50, -(-highest.mv // 50) * 50)
    key = Text.assemble(
        (f"Bars {scale.low_mv / 1000:.2f}-{scale.high_mv / 1000:.2f} V · ", LABEL),
        *(("low ", LABEL), f"#{lowest.number} {lowest.mv / 1000:.3f} V", (" · ", LABEL)),
        *(("high ", LABEL), f"#{highest.number} {highest.mv / 1000:.3f} V", (" · ", LABEL)),
        *(("▲ gains ", GAIN), ("▼ gives", LOSS)),
    )
    lines = _table(cells, scale, width, height - 1) or _skyline(cells, scale, width, max(height - 1, 1))
    return Text("\n", no_wrap=True, overflow="crop").join([key, *lines])


def _table(cells: list[Cell], scale: _Scale, width: int, height: int) -> list[Text]:
    """A row for each cell under a line of headings, in as few columns as fit. Empty if none do."""
    columns = math.ceil(len(cells) / max(height - 1, 1))
    row_width = (width + len(_GAP)) // columns - len(_GAP)
    if row_width < _LEAST_ROW_WIDTH:
        return []
    heading, *rows = _rows(cells, scale, row_width)
    count = math.ceil(len(cells) / columns)
    lines = [Text(_GAP).join([heading] * columns)]
    for first in range(count):
        lines += [Text()] * (first and 2 * count <= height) + [Text(_GAP).join(rows[first::count])]
    return lines


def _rows(cells: list[Cell], scale: _Scale, width: int) -> list[Text]:
    """The headings and each cell's row, all of this width."""
    details = list(_DETAILS)
    while True:
        left, right = _before_bar(cells, details), _after_bar(cells, details)
        room = width - len(left[0]) - len(right[0])
        if room >= _LEAST_BAR_WIDTH or not details:
            bars = [Text(" " * room), *(_bar(cell, scale, room) for cell in cells)]
            return [Text.assemble(*parts) for parts in zip(left, bars, right, strict=True)]
        details.pop()


def _bar(cell: Cell, scale: _Scale, length: int) -> Text:
    whole, part = divmod(scale.eighths(cell, length), 8)
    return Text(("█" * whole + _ACROSS[part]).ljust(length)[:length], f"{cell.colour} on #262626")


def _before_bar(cells: list[Cell], details: Collection[str]) -> list[Text]:
    marks = [LIMITS * cell.limits + WARNED_OF * cell.warned_of for cell in cells]
    digits, most_marks, unit = max(len(str(len(cells))), 2), max(map(len, marks)), " V" * ("V" in details)
    rows = [
        Text.assemble(
            (f"{cell.number:>{digits}}{mark:<{most_marks}}", _emphasis(cell) or LABEL),
            f" {cell.mv / 1000:.3f}{unit} ",
        )
        for cell, mark in zip(cells, marks, strict=True)
    ]
    return [Text("Volts ".rjust(len(rows[0])), LABEL), *rows]


def _after_bar(cells: list[Cell], details: Collection[str]) -> list[Text]:
    estimates = {
        "SOC": [cell.soc for cell in cells],
        "Capacity": [cell.capacity for cell in cells],
        "Resistance": [cell.resistance for cell in cells],
    }
    columns = [
        _column(name, values, f"{name} sigma" in details)
        for name, values in estimates.items()
        if name in details and any(values)
    ]
    currents = [f"{abs(cell.stage_ma):>5} mA" if cell.stage_ma else "" for cell in cells]
    current_width = len("00000 mA") * ("current" in details)
    stages = [
        " " + cell.arrow + ma.ljust(current_width)[:current_width]
        for cell, ma in zip(cells, currents, strict=True)
    ]
    heading, *rows = map("".join, zip(*columns, [""] * (len(cells) + 1), strict=True))
    return [
        Text(heading + " " * len(stages[0]), LABEL),
        *(
            Text.assemble(row, (stage, cell.colour))
            for row, stage, cell in zip(rows, stages, cells, strict=True)
        ),
    ]


def _column(name: str, values: list[Estimate | None], with_sigma: bool) -> list[str]:
    """A heading and the figures below it, all of one width."""
    sigma_width = max(len(value.plus_minus) for value in values if value)
    texts = [value.text(with_sigma, sigma_width) if value else "--" for value in values]
    width = max(map(len, texts))
    heading = name if len(name) <= width else name[:3] + "."
    return [_GAP + text.rjust(max(width, len(heading))) for text in (heading, *texts)]


def _emphasis(cell: Cell) -> str:
    return FAULT if cell.warned_of else "bold #ffffff" if cell.limits else ""


def _skyline(cells: list[Cell], scale: _Scale, width: int, height: int) -> list[Text]:
    """Upright bars, one character wide and in groups of six: the cells of one monitor chip."""
    bands = math.ceil(len(cells) / (6 * max(1, (width + 1) // 7)))
    per_band = 6 * math.ceil(len(cells) / bands / 6)
    tall = min(max(height // bands - 1, 1), 8)
    lines = []
    for start in range(0, len(cells), per_band):
        band = cells[start : start + per_band]
        groups = [band[i : i + 6] for i in range(0, len(band), 6)]
        for level in reversed(range(tall)):
            lines.append(Text(" ").join(_slice(group, scale, level, tall) for group in groups))
        if height >= 2 * bands:
            lines.append(Text("".join(f"{group[0].number:<7}" for group in groups).rstrip(), LABEL))
    return lines


def _slice(group: list[Cell], scale: _Scale, level: int, tall: int) -> Text:
    eighths = (scale.eighths(cell, tall) - 8 * level for cell in group)
    marks = (_UPWARDS[min(max(count, 0), 8)] for count in eighths)
    return Text.assemble(
        *((mark, _emphasis(cell) or cell.colour) for mark, cell in zip(marks, group, strict=True))
    )
