"""Reads users' TOML files. Every complaint names the file, the key and the cause."""

import codecs
import difflib
import math
import os
import re
import tomllib
import unicodedata
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NoReturn

from evencell.config import tomllimits
from evencell.errors import InputError

MAX_BYTES = 16 * 2**20
_REQUIRED: Any = object()
# The keys by which each kind of file is known.
_MARKS = {
    "scenario": {"pack", "duration_s"},
    "profile": {"topology"},
    "board": {"port", "pins"},
    "cell": {"chemistry", "ocv"},
}
_ADVICE = {
    ("profile", "scenario"): "; make a scenario for it with `evencell init scenario --from {}`",
    ("scenario", "profile"): "; give the profile that its `profile` key names",
}
# Word processors, web pages and PDF files put these in the place of straight quotes.
_CURLY = "\u2018\u2019\u201a\u201c\u201d\u201e\u2033\u00ab\u00bb"
_OPEN_TEXT = re.compile(rf"""(?:[^"'#]|"[^"]*"|'[^']*')*+["'].*[{_CURLY}]""")  # a curly one ends it


def read(path: Path) -> "Table":
    text = read_text(path)
    try:
        tomllimits.check(text)
        return Table(tomllib.loads(text), path)
    except tomllimits.LimitError as error:
        raise InputError(f"{path}: line {error.line}: {error}") from None
    except ValueError as error:
        cause = _lookalike_behind(str(error), text) or _with_line(str(error), text)
        raise InputError(f"{path}: not valid TOML: {cause}") from None


def _with_line(error: str, text: str) -> str:
    place = re.search(r"at line (\d+), column \d+\)$", error)
    line = text.split("\n")[int(place[1]) - 1].partition("#")[0].strip()[:80] if place else ""
    slip = "=" in line and error.startswith(("Invalid value", "Expected newline"))
    advice = "; put text in quotes, and write a number with a decimal point and no unit" * slip
    return f"{error}: {line}{advice}" if line else error


def _lookalike_behind(error: str, text: str) -> str:
    """Name the character at which the parser stopped, or a curly quote that left a text open before it."""
    place = re.search(r"at (?:line (\d+), column (\d+)|end of document)\)$", error)
    if not place:
        return ""
    lines = text.split("\n")
    number, column = (int(place[1]), int(place[2])) if place[1] else (len(lines), len(lines[-1]) + 1)
    if not place[1] or "Found invalid character" in error:  # a text in single quotes is searched to the end
        number = next((n for n, line in enumerate(lines, 1) if _OPEN_TEXT.match(line)), number)
        column = len(lines[number - 1]) + 1
    line = lines[number - 1]
    suspects = [column - 1]
    if _OPEN_TEXT.match(line):
        suspects.append(min(line.find(quote) for quote in _CURLY if quote in line))
    for i in suspects:
        if advice := _lookalike(line[i : i + 1]):
            return f"line {number}, column {i + 1} has {advice}"
    return ""


def _lookalike(text: str) -> str:
    """The first character in this that only looks like one of TOML's, and what to do about it."""
    for character in text:
        code = f"U+{ord(character):04X}"
        if character in _CURLY:
            return f"a curly quote ({code}); type a straight one in its place"
        kind, plain = unicodedata.category(character), unicodedata.normalize("NFKC", character)
        if character.isascii() or not (
            kind in ("Zs", "Cf", "Pd") or character == "\u2212" or plain in "=,.[]#"
        ):
            continue
        name = unicodedata.name(character).lower()
        if kind == "Cf":
            return f"an invisible {name} ({code}); delete it"
        wanted = "a plain space" if kind == "Zs" else f"'{plain if plain.isascii() else '-'}'"
        return f"{'an' if name[0] in 'aeio' else 'a'} {name} ({code}); type {wanted} in its place"
    return ""


def read_text(path: Path) -> str:
    """A file saved as UTF-8, as UTF-16 with a byte-order mark, or in Windows' Western code page."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)  # a pipe or a device does not tell its size
        if len(raw) > MAX_BYTES:
            raise InputError(f"{path}: larger than {MAX_BYTES // 2**20} MiB, the limit for a TOML file")
        return decode(raw).replace("\r\n", "\n").replace("\r", "\n")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except UnicodeError as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None


def given(data: Mapping[str, Any], origin: str) -> "Table":
    """A program's dict or arguments, to be checked as a file is. Messages start with `origin`."""
    return Table(plain(data), Path(origin))


def plain(value: Any) -> Any:
    """As TOML would hold it: numpy's values, tuples and paths are converted, and None is left out."""
    if isinstance(value, Mapping):
        return {str(key): plain(each) for key, each in value.items() if each is not None}
    if isinstance(value, list | tuple | range):
        return [plain(each) for each in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value


def decode(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252", "replace")  # only comments and names can hold such characters


def suggest(word: str, choices: Iterable[str]) -> str:
    """The tail of a message about an unknown word."""
    if advice := _lookalike(word):
        return f"it has {advice}"
    choices = list(choices)
    close = difflib.get_close_matches(word.lower(), choices, n=1)
    return f"did you mean '{close[0]}'?" if close else f"expected one of {', '.join(choices)}"


class Table:
    """A TOML table with checked getters. Call `finish` last, to refuse the keys that nobody asked for."""

    def __init__(self, data: dict[str, Any], path: Path, prefix: str = "", origin: str = "") -> None:
        self.data = data
        self.path = path
        self.origin = origin or str(path)
        self._prefix = prefix
        self._known: list[str] = []

    def __contains__(self, key: str) -> bool:
        self._known.append(key)
        return key in self.data

    def fail(self, key: str, cause: str) -> NoReturn:
        raise InputError(f"{self.origin}: {self._prefix}{key}: {cause}")

    def value(self, key: str, default: Any = _REQUIRED) -> Any:
        if key in self:
            return self.data[key]
        if default is _REQUIRED:
            near = difflib.get_close_matches(key, [k for k in self.data if k not in self._known], n=1)
            self.fail(key, f"missing (found '{near[0]}')" if near else "missing")
        return default

    def text(self, key: str, default: Any = _REQUIRED, choices: Iterable[str] | None = None) -> str:
        value = self.value(key, default)
        if not isinstance(value, str):
            self.fail(key, f"must be text in quotes, not {value!r}")
        if choices is not None and value not in choices:
            self.fail(key, f"unknown value '{value}'; {suggest(value, choices)}")
        return value

    def flag(self, key: str, default: Any = _REQUIRED) -> bool:
        value = self.value(key, default)
        if not isinstance(value, bool):
            self.fail(key, f"must be true or false, not {value!r}")
        return value

    def number(self, key: str, low: float, high: float, default: Any = _REQUIRED) -> float:
        return self._number(key, self.value(key, default), low, high)

    def integer(self, key: str, low: int, high: int, default: Any = _REQUIRED) -> int:
        value = self.number(key, low, high, default)
        if value != int(value):
            self.fail(key, f"must be a whole number, not {value}")
        return int(value)

    def numbers(self, key: str, low: float, high: float, default: Any = _REQUIRED) -> list[float]:
        values = self.value(key, default)
        if not isinstance(values, list):
            self.fail(key, f"must be a list of numbers, not {values!r}")
        return [self._number(f"{key}[{i}]", value, low, high) for i, value in enumerate(values, 1)]

    def table(self, key: str, required: bool = True) -> "Table":
        value = self.value(key, _REQUIRED if required else {})
        if not isinstance(value, dict):
            self.fail(key, f"must be a table, written [{self._prefix}{key}]")
        return Table(value, self.path, f"{self._prefix}{key}.", self.origin)

    def tables(self, key: str) -> "list[Table]":
        values = self.value(key, [])
        if not isinstance(values, list) or not all(isinstance(value, dict) for value in values):
            self.fail(key, f"must be a list of tables, each written [[{self._prefix}{key}]]")
        return [
            Table(value, self.path, f"{self._prefix}{key}[{i}].", self.origin)
            for i, value in enumerate(values, 1)
        ]

    def check_kind(self, wanted: str) -> None:
        """Refuse a file that is plainly of another kind: a scenario, a profile, a board or a cell."""
        kinds = [kind for kind, marks in _MARKS.items() if marks & self.data.keys()]
        if kinds and wanted not in kinds:
            advice = _ADVICE.get((kinds[0], wanted), "").format(self.path)
            raise InputError(f"{self.origin}: this is a {kinds[0]}, but a {wanted} belongs here{advice}")

    def check_format(self, newest: int) -> None:
        """Files may say which version of their format they use; none means 1."""
        if self.integer("format", 1, 10**6, 1) > newest:
            self.fail("format", f"written by a newer evencell; this one reads up to format {newest}")

    def finish(self) -> None:
        for key in self.data:
            if key not in self._known:
                self.fail(key, f"unknown key; {suggest(key, dict.fromkeys(self._known))}")

    def _number(self, key: str, value: Any, low: float, high: float) -> float:
        if isinstance(value, bool) or not isinstance(value, int | float):
            self.fail(key, f"must be a number, not {value!r}")
        if not low <= value <= high or math.isnan(value):
            self.fail(key, f"{value} is outside {low:g} to {high:g}")
        return value
