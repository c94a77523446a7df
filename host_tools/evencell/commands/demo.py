"""Balance four mismatched cells in the simulator, with the firmware on a real MicroPython interpreter."""

import argparse
from pathlib import Path

from evencell.commands.sim import simulate
from evencell.sim.scenario import load_scenario
from evencell.targets import micropython

EXAMPLE = "evencell demo --out build/demo"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, default=Path("build/demo"), help="folder (default: %(default)s)")


def run(args: argparse.Namespace) -> None:
    if micropython.missing():
        print(f"Using CPython, because {micropython.missing()}.")
    simulate(load_scenario("half-bridge-4s"), args.out, "cpython" if micropython.missing() else "micropython")
