"""Run a scenario: the unmodified firmware against a simulated pack.

Writes trace.csv, summary.json and plot.png, and can.log if there is an inverter. A simulated fault is a
result; the run fails only if the firmware crashed or did something that would damage real hardware. Ctrl-C
keeps what has been simulated.
"""

import argparse
import textwrap
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from evencell import reasons
from evencell.api import run as api
from evencell.config import changes, paths
from evencell.errors import EvencellError
from evencell.sim.result import CAN_LOG, OUTPUTS, Interrupted, Result
from evencell.sim.scenario import Scenario, load_scenario
from evencell.terminal import printable, uninterrupted

EXAMPLE = """evencell sim half-bridge-4s --out build/run
evencell sim half-bridge-4s --set settings.frequency_hz=10000 --set duration_s=60
evencell sim my-pack.toml --target micropython --board pybv11
evencell sim half-bridge-4s --target /dev/ttyACM0"""

_WIDTH = 80  # of a line that explains
_SHORT_S = 120
_MOST_LISTED = 8  # cells
_ALIKE = 0.98  # capacities within this share of the largest are not worth a line


def add_scenario_arguments(parser: argparse.ArgumentParser, optional: bool = False) -> None:
    parser.add_argument(
        "scenario",
        nargs="?" if optional else None,
        help=f"{', '.join(paths.built_in('scenario'))}, or a TOML file",
    )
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
    paths.refuse_overwrite(_outputs(scenario, out), scenario.sources)
    paths.check_folder(out)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", f".*{api.FAILED}")  # here, that is an error
            result = api.simulate(scenario, target=target, board=board)
    except Interrupted as interrupted:
        _report(interrupted.result, out, scenario)
        raise
    _report(result, out, scenario)


def _outputs(scenario: Scenario, out: Path) -> list[Path]:
    return [out / name for name in (*OUTPUTS, *[CAN_LOG] * bool(scenario.profile.inverter))]


def _report(result: Result, out: Path, scenario: Scenario) -> None:
    with uninterrupted():
        result.write(out)
    print(printable(_describe(result, scenario)))
    print(f"  written      {', '.join(map(str, _outputs(scenario, out)))}")
    if trouble := result.summary["violations"] + result.summary["crashes"]:
        raise EvencellError(f"{api.FAILED}:\n" + "\n".join(trouble))


def _describe(result: Result, scenario: Scenario) -> str:
    s = result.summary
    efficiency = "" if s["efficiency_pct"] is None else f"  (efficiency {s['efficiency_pct']:.1f} %)"
    rows = [
        (
            "spread",
            f"{s['spread_before_mv']:.1f} mV -> {s['spread_after_mv']:.1f} mV"
            f"  (SOC {s['soc_spread_before_pct']:.2f} -> {s['soc_spread_after_pct']:.2f} points)",
        ),
        ("balancing", _balancing(result, scenario)),
        *_reasons(s, "balancing"),
        ("energy lost", f"{s['energy_lost_mwh']:.1f} mWh{efficiency}" if s["balancing_s"] else ""),
        *_charging(result),
        *_reasons(s, "charging"),
        *(
            (
                f"cycle {number}",
                f"{cycle['discharged_ah']:.3f} Ah out, {cycle['charged_ah']:.3f} Ah in,"
                f" {cycle['lost_mwh']:.1f} mWh lost{'' if cycle['finished'] else ', not finished'}",
            )
            for number, cycle in enumerate(s["cycles"], 1)
        ),
        *_capacities(s),
        ("cell model", s["cell_caveat"]),
        ("resets", " ".join(f"{cause} ({s['resets'].count(cause)})" for cause in dict.fromkeys(s["resets"]))),
        ("faults", " ".join(s["faults"]) or "none"),
    ]
    title = (
        f"{s['scenario']}: {s['cells']} cells, {_minutes(s['duration_s'])} simulated,"
        f" firmware for {s['board']} on {s['target']}"
    )
    return "\n".join([title, *(f"  {name:<13}{text}" for name, text in rows if text)])


def _minutes(seconds: float) -> str:
    return f"{seconds / 60:.1f} min"


def _span(seconds: float) -> str:
    return f"{seconds} s" if seconds < _SHORT_S else _minutes(seconds)


def _balancing(result: Result, scenario: Scenario) -> str:
    s = result.summary
    last_s, hindrances = s["last_balancing_s"], [each for each in s["reasons"] if each["part"] == "balancing"]
    if last_s is not None:
        end = f"last ran at {_minutes(last_s)}" if last_s < s["duration_s"] else "still running at the end"
        most_a = abs(result.cells("stage_a")[result.columns["balancing"] > 0]).max()
        return f"{end}; {_minutes(s['balancing_s'])} in all, with up to {most_a:.3g} A in a cell"
    if hindrances:
        return "refused" if any(each["refused"] for each in hindrances) else "held back"
    if s.get("mains_wh") or any(each["part"] == "charging" for each in s["reasons"]):
        return "none: while it is plugged in, the circuit only charges"
    return f"none: {why_idle(scenario)}"


def why_idle(scenario: Scenario) -> str:
    """For a run in which the firmware neither balanced nor gave a reason."""
    settings = scenario.profile.firmware_settings()
    if not settings.balance_auto:
        return reasons.BALANCE_OFF
    for name in filter(settings.has, ("balance_start_mv", "balance_start_bp")):
        return f"it saw no spread, for 5 s on end, over {name} = {getattr(settings, name)}"
    return "the rule gave no reason"


def _reasons(s: dict[str, Any], part: str) -> Iterator[tuple[str, str]]:
    for each in s["reasons"]:
        if each["part"] == part:
            when = f"{_span(each['seconds'])} in all, first at {_span(each['first_s'])}"
            yield "  refused" if each["refused"] else "  waited", f"{each['reason']} ({when})"
            yield from (("", line) for line in textwrap.wrap(reasons.meaning(each["reason"]), _WIDTH))


def _charging(result: Result) -> Iterator[tuple[str, str]]:
    s = result.summary
    if s.get("charge_efficiency_pct"):
        mode, time_s = result.words["charger"][-1], s["charge_time_s"]
        unfinished = f"not finished: {_minutes(s['charging_s'])} so far, and in the state {mode} at the end"
        yield "charge time", unfinished if time_s is None else _minutes(time_s)
        yield "mains", f"{s['mains_wh']:.2f} Wh  (efficiency {s['charge_efficiency_pct']:.1f} %)"
        yield (
            "power factor",
            f"{s['power_factor']:.3f} at {s['mains_peak_w']:.1f} W, THD {s['thd_pct']:.1f} %",
        )
    elif s["charging_s"]:
        going = ", and still charging at the end" if result.columns["current_a"][-1] > 0 else ""
        yield "charge time", f"{_minutes(s['charging_s'])} in all{going}"
    elif any(each["part"] == "charging" for each in s["reasons"]):
        yield "charging", "never began"


def _capacities(s: dict[str, Any]) -> list[tuple[str, str]]:
    learned, true = s["capacity_ah_est"], s["capacity_ah"]
    if not learned or (not s["cycles"] and min(learned + true) > _ALIKE * max(learned + true)):
        return []
    return [("capacity", f"learned {_each_ah(learned)}"), ("", f"   true {_each_ah(true)}")]


def _each_ah(capacities: list[float]) -> str:
    if len(capacities) <= _MOST_LISTED:
        return " ".join(f"{each:.3f}" for each in capacities) + " Ah"
    least, most = min(capacities), max(capacities)
    if least == most:
        return f"{least:.3f} Ah in every cell"
    return f"{least:.3f} Ah (cell {capacities.index(least) + 1}) to {most:.3f} Ah"
