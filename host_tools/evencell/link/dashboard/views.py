"""Draws a reading as rich text. Nothing from the board is taken as markup."""

import math
from dataclasses import dataclass
from typing import Any

from rich.console import Group
from rich.table import Table
from rich.text import Text

from evencell.link.dashboard.poller import Reading
from evencell.terminal import printable

_ACROSS = " ▏▎▍▌▋▊▉█"
_UPWARDS = " ▁▂▃▄▅▆▇█"
_GAIN, _LOSS, _REST, _FAULT, _LABEL = "#5fd787", "#ffaf5f", "#5f87d7", "bold #ff5f5f", "#949494"
_FULL_WIDTH, _SHORT_WIDTH = 42, 18  # of a cell's row, with and without its SOC and current


def _words(value: object) -> str:
    return printable(str(value)[:300]).replace("\n", " ")


def _figure(value: Any, per_unit: int, form: str, unit: str = "") -> str:
    return f"{value / per_unit:{form}}{unit}" if isinstance(value, int | float) else "--"


def title(reading: Reading, port: str) -> Text:
    status = reading.status
    parts = [_words(status.get(key, "?")) for key in ("profile", "board")] + [_words(port)]
    if isinstance(uptime := status.get("uptime_s"), int | float):
        hours, seconds = divmod(int(uptime), 3600)
        parts.append(f"up {hours}:{seconds // 60:02}:{seconds % 60:02}")
    return Text.assemble(("evencell  ", "bold"), " · ".join(parts), no_wrap=True, overflow="ellipsis")


def summary(reading: Reading) -> Group:
    status = reading.status
    current = status.get("current_ma")
    pack = {
        "Pack": _figure(status.get("total_mv") or None, 1000, ".2f", " V"),
        "Current": _figure(current, 1000, "+z.2f", " A"),
        "SOC": _figure(status.get("soc"), 100, ".1f", " %"),
        "Spread": _figure(status.get("spread_mv") if status.get("total_mv") else None, 1, ".0f", " mV"),
        "Temp": " to ".join(_figure(status.get(key), 10, ".1f") for key in ("coldest_dc", "hottest_dc"))
        + " °C",
    }
    figures = {label: Text(value, "bold") for label, value in pack.items()}
    for way in ("charge", "discharge"):
        limit = _figure(status.get(f"{way}_limit_ma"), 1000, ".1f", " A")
        allowed = status.get(f"{way}_allowed")
        figures[way.title()] = Text(f"≤ {limit}", _GAIN) if allowed else Text("blocked", _FAULT)
    grid = Table.grid(padding=(0, 2), expand=True)
    grid.add_row(*figures, style=_LABEL)
    grid.add_row(*figures.values())
    lines = Table.grid(padding=(0, 2))
    lines.add_column(style=_LABEL, no_wrap=True)
    lines.add_row("Balancer", _balancer(status))
    if "charger" in status:
        lines.add_row("Charger", _charger(status))
    lines.add_row("Faults", _faults(reading))
    if status.get("warnings"):
        lines.add_row("Warnings", Text(_words(", ".join(map(str, status["warnings"]))), _LOSS))
    if status.get("unsaved"):
        lines.add_row("Settings", Text("changed; `save` keeps them over a reset", _LOSS))
    return Group(grid, lines)


def _balancer(status: dict[str, Any]) -> Text:
    state, reason = _words(status.get("balance")), status.get("balance_reason")
    style = {"balancing": _GAIN, "pausing": _GAIN, "refused": _LOSS}.get(state, "")
    return Text.assemble((state, style), f": {_words(reason)}" if reason else "")


def _charger(status: dict[str, Any]) -> Text:
    parts = [_words(status["charger"]), _figure(status.get("charger_ma"), 1000, ".2f", " A")]
    if window := status.get("window"):
        parts.append(
            _words(f"cell {window[0]}" if window[0] == window[-1] else f"cells {window[0]}-{window[-1]}")
        )
    mains = f"{_figure(status.get('mains_v'), 1, '.0f')} V {_figure(status.get('mains_hz'), 1, '.0f')} Hz"
    return Text(" · ".join([*parts, f"PFC {_words(status.get('pfc'))}", f"mains {mains}"]))


def _faults(reading: Reading) -> Text:
    details = reading.fault_details
    names = [f"{n} ({details[n]})" if details.get(n) else str(n) for n in reading.status.get("faults") or ()]
    return Text(_words(", ".join(names)), _FAULT) if names else Text("none")


def staleness(reading: Reading) -> str:
    """Why the board itself distrusts its readings, or an empty string."""
    if not (reading.status.get("stale") or reading.cells.get("stale")):
        return ""
    monitor = reading.status.get("monitor", "ok")
    return "STALE: the board has no fresh readings" + (
        f" (monitor: {_words(monitor)})" if monitor != "ok" else ""
    )


@dataclass
class _Cell:
    number: int
    mv: int
    soc: int | None
    stage_ma: int
    fill: float  # of its bar

    @property
    def colour(self) -> str:
        return _GAIN if self.stage_ma > 0 else _LOSS if self.stage_ma < 0 else _REST

    @property
    def arrow(self) -> str:
        return "▲" if self.stage_ma > 0 else "▼" if self.stage_ma < 0 else " "


def cell_bars(reading: Reading, width: int, height: int) -> Text:
    """A bar for every cell, with as much detail as fits."""
    volts = reading.cells.get("cell_mv") or []
    if not any(volts):
        return Text("No cell has been measured yet.", _LABEL)
    # The bars span the pack's own range, in steps of 50 mV; from zero they would all look alike.
    low, high = (min(volts) - 10) // 50 * 50, -(-max(volts) // 50) * 50
    socs, stages = (reading.cells.get(key) or [] for key in ("soc", "stage_ma"))
    socs, stages = socs + [None] * len(volts), stages + [0] * len(volts)
    cells = [
        _Cell(i + 1, mv, socs[i], stages[i] or 0, (mv - low) / (high - low)) for i, mv in enumerate(volts)
    ]
    lowest, highest = min(cells, key=lambda cell: cell.mv), max(cells, key=lambda cell: cell.mv)
    key = Text.assemble(
        (f"Bars {low / 1000:.2f}-{high / 1000:.2f} V · ", _LABEL),
        *(("low ", _LABEL), f"#{lowest.number} {lowest.mv / 1000:.3f} V", (" · ", _LABEL)),
        *(("high ", _LABEL), f"#{highest.number} {highest.mv / 1000:.3f} V", (" · ", _LABEL)),
        *(("▲ gains ", _GAIN), ("▼ gives", _LOSS)),
    )
    height = max(height - 1, 1)
    columns = math.ceil(len(cells) / height)
    if (width + 2) // columns - 2 >= _SHORT_WIDTH:
        lines = _rows(cells, columns, (width + 2) // columns - 2, spaced=2 * len(cells) <= height)
    else:
        lines = _skyline(cells, width, height)
    return Text("\n", no_wrap=True, overflow="crop").join([key, *lines])


def _rows(cells: list[_Cell], columns: int, width: int, spaced: bool) -> list[Text]:
    count = math.ceil(len(cells) / columns)
    lines = []
    for first in range(count):
        lines += [Text()] * spaced + [Text("  ").join(_row(cell, width) for cell in cells[first::count])]
    return lines


def _row(cell: _Cell, width: int) -> Text:
    full = width >= _FULL_WIDTH
    volts = f" {cell.mv / 1000:.3f}{' V' if full else ''} "
    soc = f" {_figure(cell.soc, 100, '.1f', ' %'):>7} " if width >= _SHORT_WIDTH + 12 else ""
    stage = cell.arrow + ((f"{abs(cell.stage_ma):>5} mA" if cell.stage_ma else " " * 8) if full else "")
    room = width - 3 - len(volts + soc + stage)
    whole, part = divmod(max(1, round(8 * room * cell.fill)), 8)
    bar = ("█" * whole + _ACROSS[part]).ljust(room)[:room]
    return Text.assemble(
        (f"{cell.number:>3}", _LABEL), volts, (bar, f"{cell.colour} on #262626"), soc, (stage, cell.colour)
    )


def _skyline(cells: list[_Cell], width: int, height: int) -> list[Text]:
    """Upright bars, one character wide and in groups of six: the cells of one monitor chip."""
    bands = math.ceil(len(cells) / (6 * max(1, (width + 1) // 7)))
    per_band = 6 * math.ceil(len(cells) / bands / 6)
    tall = min(max(height // bands - 1, 1), 8)
    lines = []
    for start in range(0, len(cells), per_band):
        band = cells[start : start + per_band]
        groups = [band[i : i + 6] for i in range(0, len(band), 6)]
        for level in reversed(range(tall)):
            lines.append(Text(" ").join(_slice(group, level, tall) for group in groups))
        if height >= 2 * bands:
            lines.append(Text("".join(f"{group[0].number:<7}" for group in groups).rstrip(), _LABEL))
    return lines


def _slice(group: list[_Cell], level: int, tall: int) -> Text:
    eighths = (max(1, round(8 * tall * cell.fill)) - 8 * level for cell in group)
    marks = (_UPWARDS[min(max(count, 0), 8)] for count in eighths)
    return Text.assemble(*((mark, cell.colour) for mark, cell in zip(marks, group, strict=True)))


def everything(reading: Reading, port: str, width: int) -> Group:
    """One reading, for printing."""
    warning = [Text(staleness(reading), _FAULT)] if staleness(reading) else []
    height = len(reading.cells.get("cell_mv") or ()) + 1
    return Group(title(reading, port), *warning, summary(reading), cell_bars(reading, width, height))
