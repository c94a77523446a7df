"""Show the gate waveforms that a profile or a scenario really produces, to hold against an oscilloscope.

With --profile, the firmware runs in the simulator until it switches. With a scenario, it runs to the end, and
each kind of pattern is shown once. For a Pico, the PIO program is run cycle by cycle on an
emulated PIO block; for STM32, the timer's registers are decoded. Writes gates.png, gates.vcd with
steady periods, and start.vcd with a burst from its very first edge.
A flyback's or charger's on-time depends on the cell voltages, so yours will differ a little.
"""

import argparse
import dataclasses
from pathlib import Path

from evencell import reasons
from evencell.api.run import FAILED, mains_of
from evencell.commands.sim import add_scenario_arguments, scenario_from, why_idle
from evencell.config import paths, review
from evencell.config.boardfile import load_board
from evencell.config.configuration import Configuration
from evencell.config.profile import load_profile
from evencell.errors import EvencellError, InputError
from evencell.sim.result import Interrupted
from evencell.sim.scenario import Scenario
from evencell.sim.simulation import Simulation
from evencell.studies.waveform_files import draw, write_vcd
from evencell.studies.waveforms import Capture, Watch, capture_profile
from evencell.terminal import printable, progress

EXAMPLE = """evencell gates --profile half-bridge-4s --out build/gates
evencell gates charger-5s-patterns --board pybv11"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_scenario_arguments(parser, optional=True)
    boards, profiles = ", ".join(paths.built_in("board")), ", ".join(paths.built_in("profile"))
    parser.add_argument("--board", help=f"{boards}, or a TOML file (default: the scenario's, or pico)")
    parser.add_argument("--profile", help=f"in place of a scenario: {profiles}, or a TOML file")
    parser.add_argument("--out", type=Path, default=Path("build/gates"), help="folder (default: %(default)s)")


def run(args: argparse.Namespace) -> None:
    if bool(args.scenario) == bool(args.profile):
        raise InputError("give either a scenario or --profile")
    if args.set and args.profile:
        raise InputError(
            f"--set changes a scenario; name one, as in: evencell gates half-bridge-4s --set {args.set[0]}"
        )
    scenario = scenario_from(args) if args.scenario else None
    profile = scenario.profile if scenario else load_profile(args.profile)
    configuration = Configuration(load_board(args.board or (scenario.board if scenario else "pico")), profile)
    picture, dump, start = files = [args.out / name for name in ("gates.png", "gates.vcd", "start.vcd")]
    paths.refuse_overwrite(files, [*(scenario or profile).sources, configuration.board.table.path])
    paths.check_folder(args.out)
    name = (scenario or profile).name
    review.warn_of_circuit(profile, name, mains_of(scenario) if scenario else None)
    if scenario:
        captures, remarks = _watch(scenario, configuration)
    else:
        with progress("running the firmware", None):
            captures, remarks = capture_profile(configuration), []
    args.out.mkdir(parents=True, exist_ok=True)
    write_vcd(captures, dump)
    write_vcd([dataclasses.replace(capture, changes=capture.burst) for capture in captures], start)
    draw(captures, printable(f"{name} on {configuration.board.name}"), picture)
    print(printable("\n".join([*(capture.describe() for capture in captures), *remarks])))
    print(f"written {picture}, {dump}, {start}")


def _watch(scenario: Scenario, configuration: Configuration) -> tuple[list[Capture], list[str]]:
    """The captures, and lines on what is not among them. Ctrl-C keeps those that have been made."""
    with (
        Simulation(scenario, board=configuration.board) as simulation,
        progress(scenario.name, scenario.duration_s) as advance,
    ):
        watch = Watch(simulation)
        try:
            result = watch.run(advance)
        except Interrupted as interrupted:
            if not watch.captures:
                raise
            result = interrupted.result
    if simulation.failures:
        raise EvencellError(f"{FAILED}:\n" + "\n".join(simulation.failures))
    held = [f"not {each['part']}: {reasons.explained(each['reason'])}" for each in result.summary["reasons"]]
    if not watch.captures:
        raise EvencellError(
            f"the firmware never switched in this run; {' '.join(held) or why_idle(scenario)}"
        )
    captures = list(watch.captures.values())
    others = [
        title for title in watch.titles.values() if title not in ("", *(each.title for each in captures))
    ]
    return captures, [f"the same with other taps: {'; '.join(others)}"] * bool(others) + held
