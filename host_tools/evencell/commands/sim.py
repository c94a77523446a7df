"""Run a scenario: the unmodified firmware against a simulated pack.

Writes trace.csv, summary.json and plot.png. A simulated fault is a result; the run fails only if the
firmware crashed or did something that would damage real hardware.
"""

import argparse
import functools
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from evencell.config import paths
from evencell.config.configuration import Configuration
from evencell.errors import EvencellError, InputError
from evencell.sim import trace
from evencell.sim.runtime import CPython, Runtime
from evencell.sim.scenario import Scenario, load_scenario
from evencell.sim.simulation import Simulation
from evencell.targets.lockstep import Lockstep
from evencell.targets.micropython import MicroPython
from evencell.terminal import printable, progress

EXAMPLE = """evencell sim half-bridge-4s --out build/run
evencell sim my-pack.toml --target micropython --board pybv11
evencell sim half-bridge-4s --target /dev/ttyACM0"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scenario", help=f"{', '.join(paths.built_in('scenario'))}, or a TOML file")
    parser.add_argument("--out", type=Path, help="folder for the results (default: build/SCENARIO)")
    parser.add_argument(
        "--target", default="cpython", help="cpython (default), micropython, or a board's serial port"
    )
    parser.add_argument("--board", help="the board to simulate (default: the scenario's, or pico)")


def run(args: argparse.Namespace) -> None:
    scenario = load_scenario(args.scenario)
    simulate(scenario, args.out or Path("build", scenario.name), args.target, args.board)


def _runtime(target: str) -> Callable[[Configuration], Runtime]:
    if target in ("cpython", "micropython"):
        return CPython if target == "cpython" else MicroPython
    if (
        "://" not in target
        and not Path(target).exists()
        and not re.fullmatch(r"(?i)(\\\\\.\\)?COM\d+", target)
    ):
        raise InputError(f"--target must be cpython, micropython or a serial port; there is no port {target}")
    return functools.partial(Lockstep, target)


def simulate(scenario: Scenario, out: Path, target: str, board: str | None = None) -> None:
    paths.refuse_overwrite([out / name for name in trace.OUTPUTS], scenario.sources)
    with Simulation(scenario, _runtime(target), board) as simulation:
        out.mkdir(parents=True, exist_ok=True)
        with progress(f"{scenario.name} on {target}", scenario.duration_s) as advance:
            result = trace.record(simulation, advance)
    result.write(out)
    print(printable(_describe(result.summary)))
    print(f"  written      {', '.join(str(out / name) for name in trace.OUTPUTS)}")
    if trouble := result.summary["violations"] + result.summary["crashes"]:
        raise EvencellError("the firmware failed in this run:\n" + "\n".join(trouble))


def _describe(s: dict[str, Any]) -> str:
    last_s = s["last_balancing_s"]
    if last_s is None:
        balancing = "none"
    elif last_s < s["duration_s"]:
        balancing = f"last ran at {last_s / 60:.1f} min"
    else:
        balancing = "still running at the end"
    return (
        f"{s['scenario']}: {s['cells']} cells, {s['duration_s'] / 60:.1f} min simulated,"
        f" firmware for {s['board']} on {s['target']}\n"
        f"  spread       {s['spread_before_mv']:.1f} mV -> {s['spread_after_mv']:.1f} mV"
        f"  (SOC {s['soc_spread_before_pct']:.2f} -> {s['soc_spread_after_pct']:.2f} points)\n"
        f"  balancing    {balancing}\n"
        f"  energy lost  {s['energy_lost_mwh']:.1f} mWh\n"
        f"  faults       {' '.join(s['faults']) or 'none'}"
    )
