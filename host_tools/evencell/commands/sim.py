"""Run a scenario: the unmodified firmware against a simulated pack.

Writes trace.csv, summary.json and plot.png. A simulated fault is a result; the run fails only if the
firmware crashed or did something that would damage real hardware. Ctrl-C keeps what has been
simulated.
"""

import argparse
import warnings
from pathlib import Path
from typing import Any

from evencell.api import run as api
from evencell.config import changes, paths
from evencell.errors import EvencellError
from evencell.sim import trace
from evencell.sim.scenario import Scenario, load_scenario
from evencell.terminal import printable, uninterrupted

EXAMPLE = """evencell sim half-bridge-4s --out build/run
evencell sim half-bridge-4s --set settings.frequency_hz=10000 --set duration_s=60
evencell sim my-pack.toml --target micropython --board pybv11
evencell sim half-bridge-4s --target /dev/ttyACM0"""

_MOST_LISTED = 8  # cells
_ALIKE = 0.98  # capacities within this share of the largest are not worth a line


def add_scenario_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scenario", help=f"{', '.join(paths.built_in('scenario'))}, or a TOML file")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="override a key of the scenario, such as duration_s=60; may be repeated",
    )


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_scenario_arguments(parser)
    parser.add_argument("--out", type=Path, help="folder for the results (default: build/SCENARIO)")
    parser.add_argument(
        "--target", default="cpython", help="cpython (default), micropython, or a board's serial port"
    )
    parser.add_argument("--board", help="the board to simulate (default: the scenario's, or pico)")


def scenario_from(args: argparse.Namespace) -> Scenario:
    return load_scenario(args.scenario, changes.single(getattr(args, "set", ())))


def run(args: argparse.Namespace) -> None:
    scenario = scenario_from(args)
    simulate(scenario, args.out or Path("build", scenario.name), args.target, args.board)


def simulate(scenario: Scenario, out: Path, target: str, board: str | None = None) -> None:
    paths.refuse_overwrite([out / name for name in trace.OUTPUTS], scenario.sources)
    paths.check_folder(out)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", f".*{api.FAILED}")  # here, that is an error
            result = api.simulate(scenario, target=target, board=board)
    except trace.Interrupted as interrupted:
        _report(interrupted.result, out)
        raise
    _report(result, out)


def _report(result: trace.Result, out: Path) -> None:
    with uninterrupted():
        result.write(out)
    print(printable(_describe(result.summary)))
    print(f"  written      {', '.join(str(out / name) for name in trace.OUTPUTS)}")
    if trouble := result.summary["violations"] + result.summary["crashes"]:
        raise EvencellError(f"{api.FAILED}:\n" + "\n".join(trouble))


def _describe(s: dict[str, Any]) -> str:
    last_s = s["last_balancing_s"]
    if last_s is None:
        balancing = "none"
    elif last_s < s["duration_s"]:
        balancing = f"last ran at {last_s / 60:.1f} min"
    else:
        balancing = "still running at the end"
    efficiency = f"  (efficiency {s['efficiency_pct']:.1f} %)" if s["efficiency_pct"] else ""
    cycles = "".join(
        f"  cycle {number:<6} {cycle['discharged_ah']:.3f} Ah out, {cycle['charged_ah']:.3f} Ah in,"
        f" {cycle['lost_mwh']:.1f} mWh lost{'' if cycle['finished'] else ', not finished'}\n"
        for number, cycle in enumerate(s["cycles"], 1)
    )
    return (
        f"{s['scenario']}: {s['cells']} cells, {s['duration_s'] / 60:.1f} min simulated,"
        f" firmware for {s['board']} on {s['target']}\n"
        f"  spread       {s['spread_before_mv']:.1f} mV -> {s['spread_after_mv']:.1f} mV"
        f"  (SOC {s['soc_spread_before_pct']:.2f} -> {s['soc_spread_after_pct']:.2f} points)\n"
        f"  balancing    {balancing}\n"
        f"  energy lost  {s['energy_lost_mwh']:.1f} mWh{efficiency}\n"
        f"{cycles}{_capacities(s)}  faults       {' '.join(s['faults']) or 'none'}"
    )


def _capacities(s: dict[str, Any]) -> str:
    learned, true = s["capacity_ah_est"], s["capacity_ah"]
    if not learned or (not s["cycles"] and min(learned + true) > _ALIKE * max(learned + true)):
        return ""
    return f"  capacity     learned {_each_ah(learned)}\n                  true {_each_ah(true)}\n"


def _each_ah(capacities: list[float]) -> str:
    if len(capacities) <= _MOST_LISTED:
        return " ".join(f"{each:.3f}" for each in capacities) + " Ah"
    least, most = min(capacities), max(capacities)
    if least == most:
        return f"{least:.3f} Ah in every cell"
    return f"{least:.3f} Ah (cell {capacities.index(least) + 1}) to {most:.3f} Ah"
