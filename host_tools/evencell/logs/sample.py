"""The first rows of a table, for judging what its columns hold before they are read."""

import math
from collections.abc import Iterable
from contextlib import suppress
from itertools import islice

import numpy as np

from evencell.errors import InputError
from evencell.logs.clock import is_clock
from evencell.logs.numbers import measure
from evencell.logs.source import Row


def is_value(text: str) -> bool:
    return measure(text) is not None or is_clock(text)


class Sample:
    def __init__(self, rows: Iterable[Row], count: int, decimal: str | None) -> None:
        self.rows: list[list[str]] = []
        with suppress(InputError):  # damage is reported when the data is read
            for _, cells in islice(rows, count):
                if any(map(is_value, cells)):
                    self.rows.append(cells)
        self._group_mark = {".": ",", ",": "."}.get(decimal or "", " ")
        self._numbers: dict[int, np.ndarray] = {}

    def texts(self, index: int) -> list[str]:
        return [cells[index].strip() if index < len(cells) else "" for cells in self.rows]

    def numbers(self, index: int) -> np.ndarray:
        """One for each row, in the file's own unit, with NaN for anything else."""
        if index not in self._numbers:
            self._numbers[index] = np.array([self._number(text) for text in self.texts(index)], float)
        return self._numbers[index]

    def readings(self, index: int) -> np.ndarray:
        return self.numbers(index)[np.isfinite(self.numbers(index))]

    def typical(self, index: int) -> float:
        """The median of the readings that are not zero, or else zero."""
        readings = self.readings(index)
        return float(np.median(readings[readings != 0])) if readings.any() else 0.0

    def is_whole(self, index: int) -> bool:
        return not any("." in text or "," in text for text in self.texts(index))

    def is_clock(self, index: int) -> bool:
        return any(map(is_clock, self.texts(index)[:5]))

    def _number(self, text: str) -> float:
        digits = (measure(text) or ("",))[0]
        with suppress(ValueError):
            return float(digits.replace(self._group_mark, "").replace(",", "."))
        return math.nan
