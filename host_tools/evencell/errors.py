"""The errors and warnings that reach a user as a message rather than a traceback."""

import inspect
import warnings


class EvencellError(Exception):
    """The work could not be done. Exit status 1."""

    exit_status = 1


class InputError(EvencellError):
    """A file, name or option from the user is wrong. Exit status 2."""

    exit_status = 2


class EvencellWarning(UserWarning):
    """The work goes on, but probably not as the user meant."""


def check_range(option: str, value: float, low: float, high: float) -> None:
    if not low <= value <= high:
        raise InputError(f"{option}: {value:g} is outside {low:g} to {high:g}")


def warn(message: str) -> None:
    """A command prints it. In a program, it points to the line that called this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("evencell."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, EvencellWarning, stacklevel=level)
