"""A current that follows a log, for a scenario's `current_log`."""

import argparse
import os
import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

import numpy as np

from evencell.config import tomlfile
from evencell.errors import InputError
from evencell.logs import add_reader_arguments, read_log
from evencell.sim.clock import NEVER


@dataclass(frozen=True, eq=False)
class CurrentLog:
    path: Path
    time_us: np.ndarray  # since the first row
    current_a: np.ndarray  # the mean since the row before

    def at(self, elapsed_us: int) -> tuple[float, float]:
        """The current from this time on, and until when it holds. There is none after the last row."""
        row = int(self.time_us.searchsorted(elapsed_us, side="right"))
        if row == len(self.time_us):
            return 0.0, NEVER
        return float(self.current_a[row]), int(self.time_us[row])


class _OptionParser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(message)


def read_current_log(event: tomlfile.Table, most_a: float) -> CurrentLog:
    """From an event's `current_log` and `log_options`."""
    path = event.path.parent / os.path.expanduser(event.text("current_log"))
    if not os.path.isfile(path):
        event.fail("current_log", f"there is no file {path}")
    parser = _OptionParser(add_help=False)
    add_reader_arguments(parser)
    try:
        options = parser.parse_args(shlex.split(event.text("log_options", "")))
    except ValueError as error:
        event.fail("log_options", str(error))
    try:
        columns = read_log(path, options, need=("current_a",)).columns
    except InputError as error:
        where = '. In a scenario, such options go beside it, as log_options = "--..."' * (" --" in str(error))
        event.fail("current_log", f"{error}{where}")
    time_us = np.round((columns["time_s"] - columns["time_s"][0]) * 1e6).astype(np.int64)
    if not time_us[-1]:
        event.fail("current_log", f"{path} covers no time; it needs two rows or more, at different times")
    if (peak_a := np.abs(columns["current_a"]).max()) > most_a:
        event.fail("current_log", f"{path} reaches {peak_a:g} A, and the most is {most_a:g} A")
    return CurrentLog(path, time_us, columns["current_a"])
