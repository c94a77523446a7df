"""Reads a rewritten build's traceback, or its log entry for a crash, back to the source's names."""

import re
from dataclasses import dataclass
from typing import NamedTuple


class Origin(NamedTuple):
    """A function of the source."""

    path: str
    line: int
    name: str  # with its class
    inlined: tuple["Origin", ...] = ()  # those that were put in the place of its calls

    def __str__(self) -> str:
        inside = ", ".join(f"{each.name} ({each.path}:{each.line})" for each in self.everything()[1:])
        return f"{self.path}:{self.line} in {self.name}{inside and f', or in what it calls: {inside}'}"

    def everything(self) -> list["Origin"]:
        return [self, *(inner for each in self.inlined for inner in each.everything())]


@dataclass(frozen=True)
class Legend:
    build: str  # each file's name in a traceback
    functions: dict[str, Origin]  # by the label that a traceback shows
    members: dict[str, dict[str, str]]  # by their short name, and then by each class that has it; "" is any
    globals: dict[str, set[str]]  # classes, functions and variables by their short name
    classes: dict[str, set[str]]

    def decoded(self, text: str) -> str:
        """What belongs to another build stays as it is."""
        return "".join(map(self._line, text.splitlines(keepends=True))) if self.build in text else text

    def _line(self, line: str) -> str:
        if re.search(rf" at (?!{self.build})[0-9a-f]{{8}}:", line):
            return line
        line = re.sub(r"'(\w+)' object has no attribute '(\w+)'", self._missing_member, line)
        line = re.sub(r"(?<=name ')\w+(?=' isn)", lambda found: _either(self.globals, found[0]), line)
        line = re.sub(
            r"(?<=')\w+(?=' object (?!has no attr))", lambda found: _either(self.classes, found[0]), line
        )
        place = rf'File "{self.build}"(?:, line \d+)?, in (\S+)|{self.build}:(\w+)'
        return re.sub(place, lambda found: str(self.functions.get(found[1] or found[2], found[0])), line)

    def _missing_member(self, found: re.Match[str]) -> str:
        owners, meanings = self.classes.get(found[1], {found[1]}), self.members.get(found[2], {"": found[2]})
        names = {name for owner, name in meanings.items() if owner in owners} or {*meanings.values()}
        return f"'{' or '.join(sorted(owners))}' object has no attribute '{' or '.join(sorted(names))}'"


def _either(meanings: dict[str, set[str]], name: str) -> str:
    return " or ".join(sorted(meanings.get(name, {name})))
