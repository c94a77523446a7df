"""Measure the firmware's speed and size, and the simulator's speed.

The parts are rp2040 (timing on the emulated Pico), heap (each profile's, there too), builds, simulator and
soak (a long run on unix MicroPython). The first two need PICO_UF2. All five take about an hour.
"""

import argparse
import functools
import json
from pathlib import Path
from typing import Any

from evencell.config import paths
from evencell.errors import InputError
from evencell.sim.scenario import LONGEST_S, load_scenario
from evencell.studies.bench import host, packs, report, rp2040, sizes
from evencell.targets import emulator, micropython
from evencell.terminal import progress

EXAMPLE = """PICO_UF2=RPI_PICO-20250415-v1.25.0.uf2 evencell bench --out build/bench.json
evencell bench --only rp2040 --cells 12
evencell bench --only builds soak --hours 1"""

_PARTS = ("builds", "simulator", "rp2040", "heap", "soak")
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
    parser.add_argument("--seconds", type=int, default=5, help="timed on the emulated Pico (default: 5)")
    parser.add_argument("--hours", type=float, default=24, help="simulated in the soak (default: 24)")


def run(args: argparse.Namespace) -> None:
    if not _SHORTEST_S <= args.hours * 3600 <= LONGEST_S:
        raise InputError(f"--hours must be from 0.01 to {LONGEST_S // 3600}")
    if not 3 <= args.seconds <= 60:
        raise InputError("--seconds must be from 3 to 60")
    if not all(3 <= cells <= 192 for cells in args.cells):
        raise InputError("--cells must be from 3 to 192")
    if args.out.is_dir():
        raise InputError(f"--out names a file, but {args.out} is a folder")
    args.out.parent.mkdir(parents=True, exist_ok=True)

    results: dict[str, Any] = {"rp2040": {}, "missing": []}
    for part in (part for part in _PARTS if part in args.only):
        lacking = {"rp2040": emulator.missing, "heap": emulator.missing, "soak": micropython.missing}
        if why := lacking.get(part, str)():
            results["missing"].append(f"{part}: {why}")
        else:
            results[part] = _measure(part, args)
        args.out.write_text(json.dumps(results, indent=2) + "\n", encoding="utf-8")  # a later part may fail
    report.show(results)
    print(f"Written: {args.out}")


def _measure(part: str, args: argparse.Namespace) -> dict[str, Any]:
    if part == "builds":
        return sizes.builds()
    if part in ("simulator", "soak"):
        soak_s = round(args.hours * 3600)
        work, seconds = (host.soak, soak_s) if part == "soak" else (host.simulator_speed, _SIMULATOR_S)
        with progress(part, seconds) as advance:
            return work(seconds, advance)
    if part == "heap":
        scenarios = {name: load_scenario(name) for name in paths.built_in("profile")}
        measure = rp2040.live_heap
    else:
        scenarios = {str(cells): packs.unbalanced(cells) for cells in sorted(args.cells)}
        measure = functools.partial(rp2040.measure, seconds=args.seconds)
    results = {}
    for name, scenario in scenarios.items():
        ticks = 10 if part == "heap" else 80 + 10 * args.seconds + scenario.profile.cells // 4  # roughly
        with progress(f"{scenario.name} on the emulated Pico", ticks) as advance:
            results[name] = measure(scenario, advance)
    return results
