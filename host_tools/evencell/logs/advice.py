"""What the reader asks, and the command that answers it."""

import argparse
import os
import shlex
import subprocess
from collections.abc import Iterable, Sequence

from evencell.errors import InputError

_MOST_NAMED = 8


class Unclear(InputError):
    """The file can be read in several ways. `answer` holds the options for the likeliest.

    A `sure` answer is taken without asking, and the message becomes a note.
    """

    def __init__(self, message: str, *answer: str, sure: bool = False) -> None:
        super().__init__(message)
        self.answer = answer
        self.sure = sure


def listing(names: Iterable[str], most: int = _MOST_NAMED) -> str:
    names = list(names)
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def with_command(lines: Sequence[str], args: argparse.Namespace | None, answers: Sequence[str]) -> str:
    """A message that ends with what the user typed, and the answers added to it."""
    join = subprocess.list2cmdline if os.name == "nt" else shlex.join
    typed = getattr(args, "typed", None)
    if typed is None:  # a scenario or a program is reading
        return ". ".join([*lines, f"If that is right, the options are {join(answers)}"])
    end = typed.index("--") if "--" in typed else len(typed)
    command = join(["evencell", *typed[:end], *answers, *typed[end:]])
    return "\n".join([*lines, "If that is right, run:", f"  {command}"])
