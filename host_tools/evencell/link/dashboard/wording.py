"""The dashboard's colours, and a board's values as text."""

from typing import Any

from evencell.terminal import printable

GAIN, LOSS, REST, FAULT, LABEL = "#5fd787", "#ffaf5f", "#5f87d7", "bold #ff5f5f", "#949494"


def words(value: object) -> str:
    return printable(str(value)[:300]).replace("\n", " ")


def figure(value: Any, per_unit: int, form: str, unit: str = "") -> str:
    return f"{value / per_unit:{form}}{unit}" if isinstance(value, int | float) else "--"
