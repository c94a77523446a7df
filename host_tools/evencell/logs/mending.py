"""Deals with what testers leave in whole columns: unfitted inputs, sparse readings and wrong times."""

from collections.abc import Mapping

import numpy as np

from evencell.errors import InputError
from evencell.logs.advice import listing
from evencell.logs.cells import is_cell
from evencell.logs.headers import QUANTITIES
from evencell.logs.layout import Column

_MOST_STRAY_ROWS = 2  # in a row; more are a clock that was set back


def settle_temperature(
    columns: dict[str, np.ndarray],
    source: Column | None,
    given_c: float | None,
    trace: bool,
    notes: list[str],
) -> None:
    if source:
        celsius, heading = columns.pop("temp_c"), source.heading or f"column {source.index + 1}"
        read = np.isfinite(celsius)
        zero_c = (QUANTITIES["temp_c"].scale(source.unit) or (1, 0))[1]
        zero = read.any() and (celsius[read] == zero_c).all()
        ours = heading == "temp_c"  # there, zero is a cold chamber, and a blank is a gap to draw
        if zero and not (ours and given_c is None):
            notes.append(f"'{heading}' is 0 throughout, so it is taken as not fitted; --temp-c gives a value")
        elif read.any():
            if not read.all() and not (ours and trace):
                celsius = celsius[np.maximum.accumulate(np.where(read, np.arange(len(read)), read.argmax()))]
                notes.append(f"'{heading}' is in {read.sum()} of {len(read)} rows, and is held between them")
            if zero and not trace:
                notes.append("'temp_c' is 0 throughout; if no probe was fitted, give --temp-c")
            if given_c is not None:
                notes.append(f"has its own temperature, '{heading}'; --temp-c needs --column temp=none too")
            columns["temp_c"] = celsius
    if given_c is not None and "temp_c" not in columns:
        columns["temp_c"] = np.full(len(columns["time_s"]), given_c)


def settle_cells(
    columns: dict[str, np.ndarray], sources: Mapping[str, Column], trace: bool, add_up: bool, notes: list[str]
) -> None:
    """Leave out a monitor's spare inputs, number the cells from 1, and add them up if that is needed."""
    cells, spare = list(filter(is_cell, columns)), []
    while cells and not np.nan_to_num(columns[cells[-1]]).any():
        if trace and sources[cells[-1]].heading == cells[-1]:
            break
        del columns[cells[-1]]
        spare.insert(0, cells.pop())
    if spare:
        names = listing(f"'{sources[name].heading or name}'" for name in spare)
        notes.append(f"left out as not fitted, since they are 0 throughout: {names}")
    numbered = [f"cell{n}_v" for n in range(1, len(cells) + 1)]
    if not trace and cells != numbered:
        columns.update(dict(zip(numbered, [columns.pop(name) for name in cells], strict=True)))
        notes.append(f"{listing(name.removesuffix('_v') for name in cells)} are numbered 1 to {len(cells)}")
    if add_up and "voltage_v" not in columns:
        if not cells:
            raise InputError("no column of voltage has a reading")
        columns["voltage_v"] = np.sum([values for name, values in columns.items() if is_cell(name)], axis=0)


def stray_times(time_s: np.ndarray) -> np.ndarray | None:
    """The odd rows whose times are out of line, if the log is in order without them."""
    ahead = np.zeros(len(time_s), bool)
    ahead[1:-2] = (time_s[1:-2] > time_s[3:]) & (time_s[:-3] <= np.minimum(time_s[2:-1], time_s[3:]))
    behind = ~ahead & (time_s < np.maximum.accumulate(np.where(ahead, -np.inf, time_s)))
    longest = np.convolve(behind, np.ones(_MOST_STRAY_ROWS + 1)).max()
    stray = ahead | behind
    return stray if longest <= _MOST_STRAY_ROWS and 4 * stray.sum() <= len(stray) else None


def add_up_steps(time_s: np.ndarray) -> np.ndarray:
    """One clock from times that start again at each step."""
    ended = np.where(np.diff(time_s) < 0, time_s[:-1], 0)
    return time_s + np.cumsum(np.append(0, ended))
