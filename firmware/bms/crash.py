"""Finds where an exception came from. Loaded only after one."""

import io
import sys


def place_of(error: BaseException) -> str:
    """Such as " at bms/app.py:12". MicroPython shows a traceback's frames only as text."""
    text = io.StringIO()
    sys.print_exception(error, text)  # type: ignore[arg-type]
    place = ""
    for line in text.getvalue().split("\n"):  # type: ignore[attr-defined]
        words = line.split('"')  # as in: File "bms/app.py", line 12, in tick
        if words[0] == "  File " and words[2].startswith(", line "):
            place = " at %s:%s" % (words[1], words[2].split()[2].rstrip(","))
    return place
