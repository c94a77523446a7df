"""The command-line options that settle what a log leaves open."""

import argparse
from dataclasses import dataclass, field

from evencell.logs.headers import OPTION_NAMES, QUANTITIES, unit_key


@dataclass
class Options:
    columns: dict[str, str] = field(default_factory=dict)  # by evencell's column name, as are the units
    units: dict[str, str] = field(default_factory=dict)
    positive: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    sheets: list[str] = field(default_factory=list)
    encoding: str | None = None
    skip_bad_rows: bool = False

    @classmethod
    def of(cls, args: argparse.Namespace | None) -> "Options":
        given = vars(args) if args else {}
        return cls(
            columns=dict(given.get("column") or ()),
            units=dict(given.get("unit") or ()),
            positive=given.get("positive"),
            decimal={"point": ".", "comma": ","}.get(given.get("decimal") or ""),
            date_order=given.get("date_order"),
            sheets=given.get("sheet") or [],
            encoding=given.get("encoding"),
            skip_bad_rows=given.get("skip_bad_rows", False),
        )


def add_reader_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading the log (needed only where a message asks for one)").add_argument
    add(
        "--column",
        action="append",
        type=_assignment,
        metavar="WHAT=HEADING",
        help=f"the column that holds {', '.join(OPTION_NAMES)}: its heading, its number, or none",
    )
    add("--unit", action="append", type=_unit, metavar="WHAT=UNIT", help="a column's unit, as in current=mA")
    add("--positive", choices=("charge", "discharge"), help="what a positive current means in the file")
    add("--decimal", choices=("point", "comma"), help="the decimal mark")
    add("--date-order", choices=("dmy", "mdy", "ymd"), help="how to read a date such as 01/02/2024")
    add("--sheet", action="append", metavar="NAME", help="the workbook's sheet; repeat it to join several")
    add("--encoding", type=_encoding, metavar="NAME", help="the text's code page, such as cp1251")
    add("--skip-bad-rows", action="store_true", help="leave out rows that cannot be read, and say how many")


def _assignment(text: str) -> tuple[str, str]:
    what, _, value = text.partition("=")
    what = what.strip().lower()
    name = OPTION_NAMES.get(what, what)
    if name not in OPTION_NAMES.values() or not value.strip():
        raise argparse.ArgumentTypeError(f"write WHAT=VALUE, where WHAT is one of {', '.join(OPTION_NAMES)}")
    return name, value.strip()


def _unit(text: str) -> tuple[str, str]:
    name, unit = _assignment(text)
    if unit_key(unit) not in QUANTITIES[name].units:
        raise argparse.ArgumentTypeError(f"unknown unit {unit!r}; use {QUANTITIES[name].unit_help}")
    return name, unit_key(unit)


def _encoding(name: str) -> str:
    try:
        "a".encode(name)
    except (LookupError, UnicodeError):
        raise argparse.ArgumentTypeError(f"unknown encoding {name!r}") from None
    return name
