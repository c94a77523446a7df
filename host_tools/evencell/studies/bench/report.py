"""The results as tables, beside their targets."""

from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from evencell.deploy.builder import FLOOR_HEAP_BYTES

TARGETS: dict[str, dict[str, float]] = {
    "12": {"scan_ms": 2.0, "scan_alloc_bytes": 0, "worst_tick_ms": 30, "cpu_pct": 7},
    "192": {"scan_ms": 30, "scan_alloc_bytes": 0, "worst_tick_ms": 80, "cpu_pct": 55},
}
SIMULATOR_TARGET = 600
LEAST_FREE_BYTES = FLOOR_HEAP_BYTES
_ROWS = (
    "spi_khz",
    "scan_ms",
    "wire_ms",
    "scan_to_wire",
    "scan_alloc_bytes",
    "worst_tick_ms",
    "cpu_pct",
    "heap_kb",
)
_SMALLEST = "nucleo-f446re"


def _against(value: float, limit: float | None) -> str:
    if limit is None:
        return f"{value:g}"
    return f"{value:g} <= {limit:g}" if value <= limit else f"[red]{value:g} > {limit:g}[/]"


def _red_if_over(value: int, limit: int) -> str:
    return str(value) if value <= limit else f"[red]{value} > {limit}[/]"


def _table(title: str, *columns: str) -> Table:
    return Table(*columns, title=title, title_justify="left", box=box.SIMPLE_HEAD, pad_edge=False)


def _speed(runs: dict[str, Any], board: str) -> Table:
    targets = TARGETS if board == "pico" else {}
    table = _table(f"Emulated {board}{', against the targets' if targets else ''}", "cells", *runs)
    for row in _ROWS:
        table.add_row(row, *(_against(run[row], targets.get(n, {}).get(row)) for n, run in runs.items()))
    return table


def _sizes(builds: dict[str, Any]) -> Table:
    table = _table("Build size in bytes", "profile", *next(iter(builds.values())))
    for profile, boards in builds.items():
        sizes = [str(b["bytes"]) if "bytes" in b else "[red]refused[/]" for b in boards.values()]
        table.add_row(profile, *sizes)
    return table


def _room(builds: dict[str, Any]) -> Table:
    table = _table(f"Room on the {_SMALLEST}, in bytes", "profile", "filesystem", "heap (estimated)")
    for profile, boards in builds.items():
        build = boards[_SMALLEST]
        cells = [
            _against(build[f"{what}_needed_bytes"], build[f"{what}_room_bytes"])
            if "bytes" in build
            else "refused"
            for what in ("filesystem", "heap")
        ]
        table.add_row(profile, *cells)
    return table


def _free(boards: dict[str, Any]) -> Table:
    table = _table("Free heap with a full log, in bytes", "board", "profile", "at rest", "least", "estimate")
    for board, profiles in boards.items():
        for profile, run in profiles.items():
            least = run["least_free_bytes"]
            shown = str(least) if least >= LEAST_FREE_BYTES else f"[red]{least} < {LEAST_FREE_BYTES}[/]"
            estimate = _red_if_over(run["estimated_least_free_bytes"], least)
            table.add_row(board, profile, str(run["free_bytes"]), shown, estimate)
    return table


def show(results: dict[str, Any]) -> None:
    console = Console(highlight=False)
    if results["rp2040"]:
        console.print(_speed(results["rp2040"], "pico"))
    for board, runs in results.get("stm32", {}).items():
        console.print(_speed(runs, board))
    if heaps := results.get("heap_by_board"):
        console.print(_free(heaps))
    if builds := results.get("builds"):
        console.print(_sizes(builds))
        console.print(_room(builds))
        for profile, boards in builds.items():
            for board in (board for board in boards if "refused" in boards[board]):
                print(f"{profile} on {board}: {boards[board]['refused']}")
    if speed := results.get("simulator"):
        print(f"Simulator: 8 cells at {speed['times_real_time']} times real time (target {SIMULATOR_TARGET})")
    if soak := results.get("soak"):
        print(
            f"Soak: {soak['hours']:g} h on unix MicroPython in {soak['heap_cap_kib']} KiB,"
            f" across the tick wrap; the live heap grew by {soak['growth_bytes']} bytes"
        )
    for gap in results["missing"]:
        print(f"Not measured: {gap}")
