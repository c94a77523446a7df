"""Finds where an exception came from. Loaded only after one."""

import io
import sys


def place_of(error: BaseException) -> str:
    """Such as " at bms/app.py:12". MicroPython shows a traceback's frames only as text.

    A rewritten build has no lines, and gives a function's label, which `evencell decode` reads.
    """
    text = io.StringIO()
    sys.print_exception(error, text)  # type: ignore[arg-type]
    place = ""
    for line in text.getvalue().split("\n"):  # type: ignore[attr-defined]
        words = line.split('"')  # as in: File "bms/app.py", line 12, in tick
        if words[0] == "  File ":
            rest = words[2].replace(",", "").split()
            place = " at %s:%s" % (words[1], rest[1] if words[1].endswith(".py") else rest[-1])
    return place
