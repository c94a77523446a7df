"""Watch a board on a live dashboard, and type commands to it. Ctrl-C leaves, and the firmware runs on."""

import argparse
import sys
from contextlib import ExitStack

from rich.console import Console

from evencell.errors import InputError
from evencell.link.client import connect
from evencell.link.dashboard import views
from evencell.link.dashboard.poller import read_board
from evencell.link.serialport import add_port_argument

EXAMPLE = """evencell monitor --demo
evencell monitor --port /dev/ttyACM0"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_port_argument(parser)
    parser.add_argument(
        "--demo",
        nargs="?",
        const="half-bridge-4s",
        metavar="SCENARIO",
        help="watch a virtual board instead (default scenario: %(const)s)",
    )
    parser.add_argument(
        "--once", action="store_true", help="print one reading and exit, as without a terminal"
    )


def run(args: argparse.Namespace) -> int | None:
    if args.demo and args.port:
        raise InputError("--demo uses a virtual board; leave out --port")
    with ExitStack() as stack:
        port = args.port
        if args.demo:
            from evencell.targets.virtual import serve

            port = stack.enter_context(serve(args.demo))
        board = stack.enter_context(connect(port))
        if args.once or not (sys.stdin.isatty() and sys.stdout.isatty()):
            console = Console()
            console.print(views.everything(read_board(board), board.port, console.width))
            return 0
        from evencell.link.dashboard.app import Dashboard

        app = Dashboard(board)
        app.run()
        return app.return_code
