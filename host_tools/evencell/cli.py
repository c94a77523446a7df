"""The `evencell` command.

Each command is a module in `evencell.commands` with a docstring (its help), `EXAMPLE`,
`add_arguments(parser)` and `run(args)`. Only the chosen one is imported, so that start-up is quick.
"""

import argparse
import importlib
import io
import sys
import warnings
from collections.abc import Sequence
from importlib.metadata import version

from evencell.config.paths import README
from evencell.errors import EvencellError, EvencellWarning
from evencell.terminal import printable

COMMANDS = {
    "demo": "balance four mismatched cells in the simulator",
    "sim": "run a scenario: the firmware against a simulated pack",
    "sweep": "run a scenario for every value of one or two keys",
    "compare": "run one pack with every balancer that fits it",
    "init": "write a profile, a scenario, a cell file or the examples",
    "gates": "draw the gate waveforms that a profile produces",
    "spice": "write a switched circuit, and run it in ngspice",
    "papers": "redraw the four papers' results from our models",
    "build": "write the files that go on a board",
    "flash": "build, copy to a board, verify and restart",
    "decode": "read a small board's crash back to the source's names",
    "board": "serve a virtual or emulated board on a serial port",
    "console": "type commands to a board",
    "monitor": "watch a board on a live dashboard",
    "log": "record a board to CSV",
    "settings": "export, compare or restore a board's settings",
    "plot": "draw a log or a simulator trace",
    "replay": "run the state-of-charge estimator over a log",
    "fit": "make a cell file from measured logs",
    "bench": "measure speed and size",
}


def _parser(chosen: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="evencell",
        description="Battery-management firmware with active cell balancing, and its tools.",
        epilog="example: evencell sim half-bridge-4s --out build/run\n"
        f"manual:  {printable(str(README))}, with docs/ and boards/ beside it",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"evencell {version('evencell')}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(
            name, help=summary, formatter_class=argparse.RawDescriptionHelpFormatter
        )
        if name == chosen:
            module = importlib.import_module(f"evencell.commands.{name}")
            command.description = module.__doc__
            command.epilog = "example:\n  " + module.EXAMPLE.replace("\n", "\n  ")
            command.set_defaults(run=module.run)
            module.add_arguments(command)
    return parser


def parse(argv: Sequence[str]) -> argparse.Namespace:
    return _parser(argv[0] if argv else None).parse_args(argv, argparse.Namespace(typed=list(argv)))


def main(argv: Sequence[str] | None = None) -> int:
    """Exit status: 0 done, 1 failed, 2 bad input."""
    argv = sys.argv[1:] if argv is None else list(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for a terminal that lacks a character
    try:
        args = parse(argv)
        with warnings.catch_warnings(action="default", category=EvencellWarning):
            warnings.showwarning = _warn
            return args.run(args) or 0
    except EvencellError as error:
        return _complain(str(error), error.exit_status)
    except (FileNotFoundError, FileExistsError, IsADirectoryError, NotADirectoryError) as error:
        return _complain(f"{error.filename}: {error.strerror}", 2)
    except BrokenPipeError:
        return 1
    except OSError as error:
        return _complain(f"{error.filename}: {error.strerror}" if error.filename else str(error), 1)
    except KeyboardInterrupt:
        return _complain("interrupted", 1)


def _warn(message: Warning | str, *_: object, **__: object) -> None:
    print(f"warning: {printable(str(message))}", file=sys.stderr)


def _complain(message: str, status: int) -> int:
    print(f"error: {printable(message)}", file=sys.stderr)
    return status
