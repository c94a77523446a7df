"""Write a scenario's switched circuit for SPICE, and run it if ngspice is installed.

The firmware runs in the simulator until it switches. The netlist has the cells as they are at that moment,
and the gate timing that the firmware programmed. Writes circuit.cir; with ngspice also waveforms.png and
spice.json, and prints each part's stress and loss, and each cell's current beside the averaged model's.
All figures are simulated.
"""

import argparse
import json
from pathlib import Path
from typing import Any

from evencell import output
from evencell.commands.sim import add_scenario_arguments, scenario_from
from evencell.config import paths
from evencell.errors import InputError, warn
from evencell.studies.spice import circuits, figures, flyback, ngspice, picture, point, steady
from evencell.terminal import printable, progress

EXAMPLE = """evencell spice flyback-3s --out build/spice
evencell spice half-bridge-4s --set settings.frequency_hz=10000 --board pybv11"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_scenario_arguments(parser)
    parser.add_argument("--out", type=Path, default=Path("build/spice"), help="folder (default: %(default)s)")
    parser.add_argument(
        "--at", type=float, default=0, metavar="SECONDS", help="take the first switching from this time on"
    )
    parser.add_argument("--board", help="the board whose gates to take (default: the scenario's, or pico)")
    parser.add_argument(
        "--one-core", action="store_true", help="wind all of a flyback's windings on one core"
    )


def run(args: argparse.Namespace) -> None:
    scenario = scenario_from(args)
    if args.one_core and scenario.profile.topology.name != "flyback":
        raise InputError(f"--one-core is for the flyback, not the {scenario.profile.topology.name} circuit")
    names = "circuit.cir", "waveforms.png", "spice.json"
    netlist, plot, results = files = [args.out / name for name in names]
    paths.refuse_overwrite(files, scenario.sources)
    paths.check_folder(args.out)
    with progress("running the firmware", None):
        moment = point.find(scenario, args.at, args.board)
    circuit = flyback.build(moment, one_core=True) if args.one_core else circuits.build(moment)
    args.out.mkdir(parents=True, exist_ok=True)
    output.write_text(netlist, circuit.text(), encoding="ascii")
    for stale in plot, results:  # they would belong to another netlist
        stale.unlink(missing_ok=True)
    print(printable(f"{moment.title}: {1 / moment.period_s:.1f} Hz, gates {moment.gates_from}"))
    if not ngspice.is_installed():
        print(printable(f"written {netlist}"))
        print(f"ngspice is not installed, so the circuit was not run. To get it: {ngspice.HOW_TO_GET}.")
        return
    with progress("running ngspice", None):
        text, waves, settled = steady.solve(circuit)
    found = figures.measure(circuit, waves) | {"settled": settled}
    output.write_text(netlist, text, encoding="ascii")
    output.write_text(results, json.dumps(found, indent=1) + "\n", encoding="ascii")
    picture.draw(circuit, waves, plot)
    print("", _cells(found), "", _parts(found), "", _power(found), sep="\n")
    print(printable(f"written {', '.join(map(str, files))}"))
    for doubt in figures.doubts(circuit, found):
        warn(doubt)


def _cells(found: dict[str, Any]) -> str:
    rows = enumerate(zip(found["cell_v"], found["spice_a"], found["model_a"], strict=True), 1)
    return "\n".join(
        [
            "cell      V   ngspice A   model A   (mean, positive when charging)",
            *(
                f"{number:4} {volts:6.3f} {spice:z11.3f} {model:z9.3f}"
                for number, (volts, spice, model) in rows
            ),
            f"They differ by at most {found['difference_pct']:.1f} % of the largest current.",
        ]
    )


def _parts(found: dict[str, Any]) -> str:
    roles: dict[str, list[dict[str, Any]]] = {}
    for part in found["parts"].values():
        roles.setdefault(part["role"], []).append(part)
    lines = [
        f"{'part':26} count   peak V   peak A    rms A   loss W   (the worst one's stress; the loss of all)"
    ]
    for role, parts in roles.items():
        volts, amps, rms = (max(part[key] for part in parts) for key in ("peak_v", "peak_a", "rms_a"))
        loss_w = sum(part["loss_w"] for part in parts)
        lines.append(f"{role:26} {len(parts):5} {volts:8.1f} {amps:8.2f} {rms:8.2f} {loss_w:z8.3f}")
    return "\n".join(lines)


def _power(found: dict[str, Any]) -> str:
    mains = f", power factor {found['power_factor']:.3f}" if "power_factor" in found else ""
    return (
        f"{found['taken_w']:.3f} W taken, {found['given_w']:.3f} W stored, {found['loss_w']:.3f} W lost:"
        f" efficiency {found['efficiency_pct']:.1f} %{mains}"
    )
