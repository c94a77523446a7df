"""Turns a column of text into numbers: decimal commas, digit groups, other minus signs, units in cells."""

import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import TypeVar

import numpy as np

from evencell.logs.advice import Unclear
from evencell.logs.headers import Quantity, unit_key

_MEASURE = re.compile(r"([-+]?[.,]?\d[\d.,' ]*(?:[eE][-+]?\d+)?)\s*([^\d\s.,:+-]*)")
_MAYBE_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(?:[,' ]\d{3})+(?:\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(?:[.' ]\d{3})+(?:,\d*)?"),
}
_LOOKALIKES = str.maketrans("\u2212\u2013\u00a0\u202f\u2009\u2019", "--   '")
_FLAGS = {"true": 1.0, "false": 0.0}


def measure(text: str) -> tuple[str, str] | None:
    """The number and the unit in a cell."""
    match = _MEASURE.fullmatch(text[:80].translate(_LOOKALIKES).strip()) if len(text) < 80 else None
    return (match[1].strip(), unit_key(match[2]) if match[2] else "") if match else None


def unit_in_cells(texts: Sequence[str]) -> str:
    return next((found[1] for found in map(measure, texts) if found), "")


def decimal_mark(texts: Iterable[str], likely: str = "comma") -> str | None:
    """The mark that these cells use, or None if they are all whole numbers."""
    unproven = {}
    for text in texts:
        if ("." in text or "," in text) and (found := measure(text)):
            number = found[0]
            mark = "." if number.rfind(".") > number.rfind(",") else ","
            if number.count(mark) > 1:
                continue
            if not _MAYBE_GROUPED.fullmatch(number):
                return mark
            unproven.setdefault(mark, number)
    if "," in unproven:
        raise Unclear(
            f"the comma in '{unproven[',']}' could mark decimals or thousands; "
            "give the decimal mark with --decimal comma or --decimal point",
            *("--decimal", likely),
        )
    return "." if unproven else None


def to_numbers(texts: Sequence[str], quantity: Quantity, unit: str, decimal: str) -> np.ndarray:
    """Values in evencell's unit, with NaN for each cell that is not a number."""
    factor, offset = quantity.scale(unit) or (math.nan, 0)
    plain = texts
    if decimal == ",":
        plain = [text.replace(".", "?").replace(",", ".") for text in texts]
    with suppress(ValueError):
        return _scaled(np.array(plain, float), factor, offset)
    values = np.empty(len(texts))
    for i, text in enumerate(plain):
        try:
            values[i] = _scaled(float(text), factor, offset) if text else math.nan
        except ValueError:
            values[i] = _unusual(texts[i], quantity, unit, decimal)
    return values


def _unusual(text: str, quantity: Quantity, unit: str, decimal: str) -> float:
    if quantity.word == "flag":
        return _FLAGS.get(text.strip().lower(), math.nan)
    number, own_unit = measure(text) or ("", "")
    factor, offset = quantity.scale(own_unit or unit) or (math.nan, 0)
    other = "," if decimal == "." else "."
    # Thousands of volts or amps are less likely than a slip of the decimal mark.
    if (factor < 1 or quantity.word == "time") and _GROUPED[decimal].fullmatch(number):
        number = re.sub(f"[{other}' ]", "", number)
    try:
        return _scaled(float(number.replace(other, "?").replace(decimal, ".")), factor, offset)
    except ValueError:
        return math.nan


_Value = TypeVar("_Value", float, np.ndarray)


def _scaled(value: _Value, factor: float, offset: float) -> _Value:
    """Dividing makes 3712 mV the very same float as 3.712 V."""
    return (value / (1 / factor) if factor < 1 else value * factor) + offset
