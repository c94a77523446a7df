"""Measure the firmware's speed and size, and the simulator's speed.

The parts are rp2040 and stm32 (timing on the emulated boards), heap (each profile's, on all of those),
builds, simulator and soak (a long run on unix MicroPython). The first three need PICO_UF2 or STM32_IMAGES.
All six take about two hours.
"""

import argparse
import json
from pathlib import Path
from typing import Any

from evencell import output
from evencell.config import paths
from evencell.config.boardfile import load_board
from evencell.errors import InputError
from evencell.sim.scenario import LONGEST_S, load_scenario
from evencell.studies.bench import heap, host, packs, report, sizes, timing
from evencell.targets import emulator, micropython
from evencell.terminal import progress

EXAMPLE = """PICO_UF2=RPI_PICO-20250415-v1.25.0.uf2 evencell bench --out build/bench.json
evencell bench --only rp2040 --cells 12
evencell bench --only builds soak --hours 1"""

_PARTS = ("builds", "simulator", "rp2040", "heap", "soak", "stm32")
_TIMING_PART = {"rp2": "rp2040", "stm32": "stm32"}
_SHORTEST_S = 30
_SIMULATOR_S = 1800


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, default=Path("build/bench.json"), help="default: %(default)s")
    parser.add_argument(
        "--only", nargs="+", choices=_PARTS, default=_PARTS, metavar="PART", help="these parts"
    )
    parser.add_argument(
        "--cells", nargs="+", type=int, default=[12, 48, 96, 192], metavar="N", help="default: 12 48 96 192"
    )
    parser.add_argument(
        "--seconds", type=int, help="timed on an emulated board (default: one round of the estimator)"
    )
    parser.add_argument("--hours", type=float, default=24, help="simulated in the soak (default: 24)")
    parser.add_argument(
        "--boards", nargs="+", default=paths.built_in("board"), metavar="B", help="to emulate (default: all)"
    )


def run(args: argparse.Namespace) -> None:
    if not _SHORTEST_S <= args.hours * 3600 <= LONGEST_S:
        raise InputError(f"--hours must be from 0.01 to {LONGEST_S // 3600}")
    if args.seconds is not None and not 3 <= args.seconds <= 60:
        raise InputError("--seconds must be from 3 to 60")
    if not all(3 <= cells <= 192 for cells in args.cells):
        raise InputError("--cells must be from 3 to 192")
    if args.out.is_dir():
        raise InputError(f"--out names a file, but {args.out} is a folder")
    args.out.parent.mkdir(parents=True, exist_ok=True)

    results: dict[str, Any] = {"rp2040": {}, "missing": []}
    for part in (part for part in _PARTS if part in args.only):
        _measure(part, args, results)
        output.write_text(args.out, json.dumps(results, indent=2) + "\n")  # a later part may fail
    report.show(results)
    print(f"Written: {args.out}")


def _measure(part: str, args: argparse.Namespace, results: dict[str, Any]) -> None:
    if part == "builds":
        results[part] = sizes.builds()
    elif part == "soak" and micropython.missing():
        results["missing"].append(f"soak: {micropython.missing()}")
    elif part in ("simulator", "soak"):
        soak_s = round(args.hours * 3600)
        work, seconds = (host.soak, soak_s) if part == "soak" else (host.simulator_speed, _SIMULATOR_S)
        with progress(part, seconds) as advance:
            results[part] = work(seconds, advance)
    else:
        for board in args.boards:
            if part in ("heap", _TIMING_PART[load_board(board).port]):
                _emulate(part, board, args, results)


def _emulate(part: str, board: str, args: argparse.Namespace, results: dict[str, Any]) -> None:
    if why := emulator.missing(board):
        results["missing"].append(f"{part}: {why}")
        return
    if part == "heap":
        scenarios = {name: load_scenario(name) for name in paths.built_in("profile")}
    else:
        scenarios = {str(cells): packs.unbalanced(cells) for cells in sorted(args.cells)}
    runs = {}
    for name, scenario in scenarios.items():
        seconds = args.seconds or timing.window_s(scenario.profile.cells)
        ticks = 100 + 10 * seconds + scenario.profile.cells // 4  # roughly
        try:
            with progress(
                f"{scenario.name} on {board}", len(heap.COMMANDS) if part == "heap" else ticks
            ) as show:
                if part == "heap":
                    runs[name] = heap.measure(scenario, show, board)
                else:
                    runs[name] = timing.measure(scenario, show, seconds, board)
        except InputError as error:  # it does not fit this board
            results["missing"].append(f"{part}: {error}")
    if part != "rp2040":
        results.setdefault("heap_by_board" if part == "heap" else part, {})[board] = runs
    if part == "rp2040" or (part, board) == ("heap", "pico"):
        results[part] = runs
