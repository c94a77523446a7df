"""Reads times that are not plain numbers: h:mm:ss, times of day, and dates."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, date, datetime

import numpy as np

from evencell.errors import InputError
from evencell.logs.advice import Unclear

_DAY_S = 86400
_DURATION = re.compile(
    r"(?:(?P<days>\d+)(?:\s*d(?:ays?)?,?\s*|[ .-]))?(?P<first>\d+):(?P<second>\d\d?(?:[.,]\d+)?)"
    r"(?::(?P<third>\d+(?:[.,]\d*)?))?\s*(?P<half>[ap])?\.?(?:m\.?)?",
    re.IGNORECASE,
)
_DATED = re.compile(r"(\d{1,4})([-/.])(\d\d?)\2(\d{1,4})[,T\s]+(.+)")
_NAMED_MONTH = re.compile(r"(\d\d?)[ -]([A-Za-z]{3})[a-z]*[ -](\d{4})")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_ORDERS = ("dmy", "mdy", "ymd")


def is_clock(text: str) -> bool:
    return bool(re.search(r"\d:\d|^\s*\d+[-/]\d+[-/]\d", text))


class Clock:
    """Reads a column in pieces. A date such as 01/02/2024 is read in every order until the end."""

    def __init__(self, unit: str, date_order: str | None) -> None:
        self._unit = unit
        self._orders = (date_order,) if date_order else _ORDERS
        self._dates: dict[tuple[str, ...], int] = {}
        self._days = {order: [] for order in self._orders}  # each distinct date, read in that order
        self._origin: datetime | None = None

    def read(self, texts: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's seconds (NaN if unreadable), and the index of its date (-1 if none)."""
        pairs = np.array([self._read(text.strip()[:60]) for text in texts], float).reshape(-1, 2)
        return pairs[:, 0], pairs[:, 1].astype(np.int32)

    def finish(self, seconds: np.ndarray, dates: np.ndarray) -> np.ndarray:
        """Durations as they are written; timestamps as seconds from the first row."""
        if self._dates:
            if self._origin or (dates < 0).any():
                raise InputError("the time column mixes several ways of writing a time; use one throughout")
            seconds = seconds + _DAY_S * self._day_numbers()[dates]
        elif not self._origin and seconds.max() < _DAY_S:
            midnights = np.diff(seconds, prepend=seconds[0]) < 3600 - _DAY_S
            return seconds + _DAY_S * np.cumsum(midnights)
        return np.round(seconds - seconds[0], 6) if self._dates or self._origin else seconds

    def _read(self, text: str) -> tuple[float, int]:
        if text[4:5] == "-":
            with suppress(ValueError):
                moment = datetime.fromisoformat(text.removesuffix(" UTC"))
                moment = moment if moment.tzinfo else moment.replace(tzinfo=UTC)
                self._origin = self._origin or moment
                return (moment - self._origin).total_seconds(), -1
        if (named := _NAMED_MONTH.match(text)) and named[2].lower() in _MONTHS:
            text = f"{named[3]}/{_MONTHS.index(named[2].lower()) + 1}/{named[1]}{text[named.end() :]}"
        if match := _DATED.fullmatch(text):
            index = self._date_index(match.groups()[:4])
            return (self._duration(match[5], "h") if index >= 0 else math.nan), index
        return self._duration(text, self._unit), -1

    def _duration(self, text: str, unit: str) -> float:
        match = _DURATION.fullmatch(text)
        if not match:
            return math.nan
        first, second = int(match["first"]), float(match["second"].replace(",", "."))
        if match["half"]:
            first, unit = first % 12 + (12 if match["half"].lower() == "p" else 0), "h"
        if match["third"]:
            seconds = 3600 * first + 60 * second + float(match["third"].replace(",", "."))
        elif unit in ("h", "hh:mm", "h:mm"):
            seconds = 3600 * first + 60 * second
        elif unit in ("min", "mm:ss", "m:ss") or not match["second"].isdigit():
            seconds = 60 * first + second
        else:
            raise Unclear(
                f"the time '{text}' could be hours and minutes or minutes and seconds; "
                "give its first part with --unit time=h or --unit time=min",
                *("--unit", "time=h" if first else "time=min"),
            )
        return seconds + _DAY_S * int(match["days"] or 0)

    def _date_index(self, parts: tuple[str, ...]) -> int:
        if parts not in self._dates:
            days = [_day_number(parts, order, len(self._orders) == 1) for order in self._orders]
            if all(map(math.isnan, days)):
                return -1
            self._dates[parts] = len(self._dates)
            for order, day in zip(self._orders, days, strict=True):
                self._days[order].append(day)
        return self._dates[parts]

    def _day_numbers(self) -> np.ndarray:
        readings = {order: np.array(days) - days[0] for order, days in self._days.items()}
        readings = {order: days for order, days in readings.items() if not np.isnan(days).any()}
        if not readings:
            raise InputError("the dates do not all have the same order of day, month and year")
        shortest = min(readings, key=lambda order: np.abs(np.diff(readings[order])).sum())
        if any((days != readings[shortest]).any() for days in readings.values()):
            first, mark, second, third = next(iter(self._dates))
            raise Unclear(
                f"the date '{mark.join((first, second, third))}' could start with the day or the month; "
                f"give --date-order dmy, mdy or ymd, of which {shortest} makes the log shortest",
                *("--date-order", shortest),
            )
        return readings[shortest]


def _day_number(parts: tuple[str, ...], order: str, chosen: bool) -> float:
    first, mark, second, third = parts
    if len(first) == 4:
        order = "ymd"
    elif not chosen and mark == "." and order == "mdy":
        return math.nan  # nobody writes the month first with dots
    fields = dict(zip(order, map(int, (first, second, third)), strict=True))
    try:
        return date(fields["y"] + (2000 if fields["y"] < 100 else 0), fields["m"], fields["d"]).toordinal()
    except ValueError:
        return math.nan
