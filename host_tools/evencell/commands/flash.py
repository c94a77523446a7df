"""Build the firmware, copy it to a board with mpremote, verify it and restart the board.

The board needs MicroPython 1.25 or later. Saved settings, the fault log and the state of charge stay.
A board that already runs this build runs on. Otherwise flashing opens the pack switches, so it warns, asks
at a terminal, and lets an inverter stop first. If it is cut short, outputs stay low until you flash again.
"""

import argparse
import functools
import sys
from contextlib import ExitStack
from pathlib import Path

from evencell.commands.build import (
    add_debug_argument,
    add_target_arguments,
    configuration_from,
    describe_room,
    show_limits,
)
from evencell.deploy import builder, handover
from evencell.deploy.flash import flash
from evencell.link.serialport import add_port_argument, find_port
from evencell.terminal import printable, progress

EXAMPLE = """evencell flash --board pico --profile half-bridge-4s
evencell flash --board nucleo-f446re --profile my-pack.toml --port /dev/ttyACM1"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_target_arguments(parser)
    add_port_argument(parser)
    add_debug_argument(parser)
    parser.add_argument(
        "--backup",
        type=Path,
        default=Path("board-backup"),
        metavar="DIR",
        help="where to keep files of yours that the flash replaces, such as main.py (default: %(default)s)",
    )
    parser.add_argument("--yes", action="store_true", help="do not ask before the pack switches open")


def _agrees() -> bool:
    try:
        return input("Go on? [y/N] ").strip().lower() in ("y", "yes")
    except EOFError:
        return False


def run(args: argparse.Namespace) -> None:
    configuration = configuration_from(args)
    print(describe_room(builder.plan(configuration, args.debug)))
    show_limits(configuration.profile)
    port = find_port(args.port)
    asks = not args.yes and sys.stdin and sys.stdin.isatty()
    with ExitStack() as stack:
        # It appears when it is first needed, which is after the question.
        bar = functools.cache(lambda: stack.enter_context(progress(f"flashing {port}", 1)))
        result = flash(
            configuration,
            port,
            args.backup,
            lambda text: print(printable(text), flush=True),
            lambda share: bar()(share),
            args.debug,
            _agrees if asks else lambda: True,
        )
    status = result.status
    summary = (
        f"{result.port}: {result.machine}\n"
        f"  files     {result.files} verified: {len(result.written)} written,"
        f" {result.files - len(result.written)} unchanged; {len(result.removed)} old removed\n"
        f"  running   {handover.describe(status)}\n"
        f"  monitor   {status['monitor']}\n"
        f"  faults    {' '.join(status['faults']) or 'none'}"
    )
    print(printable(summary))
