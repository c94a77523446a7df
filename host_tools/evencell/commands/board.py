"""Serve a board that exists only in this computer, on a serial port. The first line printed is the port.

The virtual board is real MicroPython with the scenario's build in its filesystem, wired to a simulated
pack. With --emulate it is an emulated RP2040 or STM32 that runs a stock MicroPython image, and starts
blank. Ctrl-C ends either.
"""

import argparse
import os
import signal
import sys
import time
from contextlib import suppress

from evencell.config import paths
from evencell.errors import InputError
from evencell.targets.virtual import VirtualBoard

EXAMPLE = """evencell board half-bridge-4s --speed 10
evencell board --blank --board nucleo-f446re
evencell board --emulate --no-monitor
evencell board --emulate --board pybv11 --image PYBV11-20250415-v1.25.0.dfu"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    names = ", ".join(paths.built_in("scenario"))
    parser.add_argument(
        "scenario",
        nargs="?",
        default="half-bridge-4s",
        help=f"{names}, or a TOML file (default: %(default)s)",
    )
    parser.add_argument("--board", help="the board to simulate (default: the scenario's, or pico)")
    parser.add_argument("--speed", type=float, metavar="N", help="run up to N times faster than real time")
    parser.add_argument("--blank", action="store_true", help="start with an empty filesystem")
    parser.add_argument("--emulate", action="store_true", help="emulate the chip, instruction by instruction")
    parser.add_argument("--no-monitor", action="store_true", help="a bare board: no monitor chip answers")
    parser.add_argument(
        "--image",
        metavar="FILE",
        help="with --emulate, the board's MicroPython image: .uf2, .dfu or .hex"
        " (default: the file PICO_UF2, or the board's in the folder STM32_IMAGES)",
    )


def run(args: argparse.Namespace) -> None:
    for number in signal.SIGINT, signal.SIGTERM:  # a shell starts background jobs with SIGINT ignored
        signal.signal(number, signal.default_int_handler)
    with suppress(KeyboardInterrupt):
        (_emulated if args.emulate else _virtual)(args)


def _virtual(args: argparse.Namespace) -> None:
    if args.image is not None:
        raise InputError("--image is for an emulated chip; add --emulate")
    speed = 1 if args.speed is None else args.speed
    with VirtualBoard(args.scenario, args.board, speed, args.blank, monitors=not args.no_monitor) as board:
        _show(board.port, args.blank)
        board.announce()
        board.wait()


def _emulated(args: argparse.Namespace) -> None:
    if args.speed is not None:
        raise InputError("--emulate runs in real time, or as near as it can; leave out --speed")
    from evencell.targets import emulator

    with emulator.serve(args.scenario, not args.no_monitor, board=args.board, image=args.image) as port:
        _show(port, blank=True)
        while os.path.exists(port):  # it goes if the emulator fails
            time.sleep(0.2)


def _show(port: str, blank: bool) -> None:
    print(port, flush=True)
    command = "flash --board BOARD --profile PROFILE" if blank else "console"
    print(f"Try `evencell {command} --port {port}` in another terminal. Ctrl-C ends it.", file=sys.stderr)
