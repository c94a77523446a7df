"""Build the firmware, copy it to a board with mpremote, verify it and restart the board.

The board needs MicroPython 1.25 or later. Saved settings, the fault log and the state of charge stay.
Flashing opens the pack switches. If it is cut short, the outputs stay low until you flash again.
"""

import argparse
from pathlib import Path

from evencell.commands.build import (
    add_debug_argument,
    add_target_arguments,
    configuration_from,
    describe_room,
    show_limits,
)
from evencell.deploy import builder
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


def run(args: argparse.Namespace) -> None:
    configuration = configuration_from(args)
    print(describe_room(builder.plan(configuration, args.debug)))
    show_limits(configuration.profile)
    port = find_port(args.port)
    with progress(f"flashing {port}", 1) as show:
        result = flash(
            configuration, port, args.backup, lambda text: print(printable(text)), show, args.debug
        )
    status = result.status
    summary = (
        f"{result.port}: {result.machine}\n"
        f"  files     {result.files} verified: {len(result.written)} written,"
        f" {result.files - len(result.written)} unchanged; {len(result.removed)} old removed\n"
        f"  running   evencell {status['version']}, {status['profile']} for {status['board']}\n"
        f"  monitor   {status['monitor']}\n"
        f"  faults    {' '.join(status['faults']) or 'none'}"
    )
    print(printable(summary))
