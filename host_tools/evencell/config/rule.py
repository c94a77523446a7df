"""A balancing rule of the user's own: a file with a class Controller, which replaces the built-in one."""

import os
import re
import traceback
import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from evencell.config import tomlfile
from evencell.config.loader import Firmware
from evencell.errors import InputError

PRINTED = "# "  # begins each line that a rule prints on the console


@dataclass(frozen=True)
class Rule:
    path: Path
    source: str

    @property
    def module(self) -> str:
        """Its name in the firmware. That changes with the text, so a board with an older rule is noticed."""
        return f"bms.rule_{zlib.crc32(self.source.encode()):08x}"

    @property
    def sources(self) -> dict[str, tuple[str, str]]:
        """For `Firmware.add`."""
        return {self.module: (self.source, str(self.path))}

    def mistake(self, trace: str) -> InputError:
        """From the text of a traceback, of either interpreter."""
        lines = re.findall(rf'File "(?:[^"]*[/\\])?{re.escape(self.path.name)}", line (\d+)', trace)
        place = (
            f"{self.path}, line {lines[-1]}" if lines else f"{self.path}: with this rule the firmware fails"
        )
        return InputError(f"{place}: {trace.strip().splitlines()[-1]}")

    def controller(self, firmware: Firmware, taken: Iterable[str] = ()) -> Any:
        """Its class, once the file is run and checked. The profile's parts have the `taken` settings."""
        if star := re.search(r"from bms\S* import \*", self.source):
            self._fail(star[0], "this does not work on a board; import each name")
        firmware.add(self.sources)
        try:
            found = getattr(firmware.load(self.module), "Controller", None)
        except Exception as error:
            raise self.mistake("".join(traceback.format_exception(error))) from None
        if not (
            isinstance(found, type) and issubclass(found, firmware.load("bms.balancing.balancer").Balancer)
        ):
            raise InputError(f"{self.path}: it needs a class Controller that is derived from Balancer")
        common = firmware.load("bms.settings_table").Table({}, (), ()).names()
        self._check_settings(found, [*common, *taken, *dir(firmware.load("bms.settings").Settings)])
        return found

    def _check_settings(self, controller: Any, taken: list[str]) -> None:
        rows = controller.SETTINGS
        for row in rows if isinstance(rows, tuple) else [rows]:
            if not isinstance(row, tuple) or [*map(type, row)] != [str, int, int, int, str]:
                self._fail(
                    "SETTINGS", f"must be a tuple of (name, default, lowest, highest, help), not {row!r}"
                )
            name, default, lowest, highest, _ = row
            if not re.fullmatch(r"[a-z][a-z0-9]*(_[a-z0-9]+)+", name):
                self._fail(name, "a setting's name is in lower case and ends in its unit, as in gap_mv")
            if name in taken:  # or a rule could loosen a limit
                self._fail(name, "this name is declared already")
            taken.append(name)
            if not lowest <= default <= highest:
                self._fail(name, f"the default, {default}, is not from {lowest} to {highest}")

    def _fail(self, word: str, cause: str) -> None:
        line = next((n for n, text in enumerate(self.source.splitlines(), 1) if word in text), 1)
        raise InputError(f"{self.path}, line {line}: {word}: {cause}")


def read_rule(table: tomlfile.Table) -> Rule:
    """The file that the key `controller` names, beside the file that has the key."""
    path = table.path.parent / os.path.expanduser(table.text("controller"))
    if path.suffix != ".py" or not os.path.isfile(path):
        table.fail("controller", f"{path} is not a Python file; examples/my_rule.py shows one")
    return Rule(path, tomlfile.read_text(path))
