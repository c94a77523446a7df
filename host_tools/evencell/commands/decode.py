"""Read a small board's crash back to the source's names.

Give the board and the profile that were flashed, and the log's entry or the traceback. Boards with room name
the file and the line themselves.
"""

import argparse
import re
import sys

from evencell.commands.build import add_target_arguments, configuration_from
from evencell.config import tomlfile
from evencell.deploy import builder
from evencell.errors import InputError
from evencell.terminal import printable

EXAMPLE = "evencell decode --board pybv11 --profile flyback-3s < crash.txt"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_target_arguments(parser)
    parser.add_argument("text", nargs="*", help="what the board showed (default: standard input)")


def run(args: argparse.Namespace) -> None:
    configuration = configuration_from(args)
    text = " ".join(args.text) or "\n".join(tomlfile.decode(sys.stdin.buffer.read()).splitlines())
    text = text.replace("\N{NO-BREAK SPACE}", " ")  # from an e-mail
    build = builder.plan(configuration)
    named = re.findall(r'(?: at |File ")([0-9a-f]{8})[:"]', text)
    if named and build.identity not in named:
        raise InputError(
            f"this is from build {named[-1]}, but that board and profile make {build.identity}. Use the same"
            " version of evencell and the same files as were flashed"
        )
    print(printable(build.legend.decoded(text) if build.legend else text).rstrip())
