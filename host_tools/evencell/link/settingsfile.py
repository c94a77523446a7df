"""A board's settings as a TOML file, and the way back onto a board."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path

import tomli_w

from evencell.config import stranding, tomlfile
from evencell.config.cellfile import was_within_limit
from evencell.config.profile import load_profile
from evencell.errors import InputError
from evencell.link.client import MAX_COMMAND, CommandError, Connection, LinkError

_ORIGIN = ("board", "profile", "cell", "version")
_LARGEST_GROUP = 3
_WITH_EVERY_PAIR = "home-16s"  # of the settings that can strand a pack


@dataclass
class Settings:
    values: dict[str, int]
    origin: dict[str, str]  # what they were made for, as far as it is known

    @classmethod
    def of(cls, board: Connection) -> "Settings":
        status = board.status()
        values = dict(sorted(board.get().items()))  # the board's JSON has no order
        return cls(values, {key: str(status[key]) for key in _ORIGIN if key in status})

    def as_toml(self) -> str:
        note = "# Settings of an evencell board. Put them back with `evencell settings restore FILE`.\n"
        return note + tomli_w.dumps({"format": 1, **self.origin, "settings": self.values})


def read(path: Path) -> Settings:
    file = tomlfile.read(path)
    file.check_format(1)
    origin = {key: file.text(key) for key in _ORIGIN if key in file}
    table = file.table("settings")
    values = {key.lower(): table.integer(key, -(2**30), 2**30) for key in table.data}
    if len(values) < len(table.data):
        file.fail("settings", "a key is given twice, in different letter case")
    file.finish()
    return Settings(values, origin)


def restore(board: Connection, before: dict[str, int], wanted: dict[str, int]) -> dict[str, int]:
    """Apply all of `wanted` or, if the board refuses any, none. Returns what the board made of each change.

    One line holds only a few settings, and the board refuses limits that contradict each other even for a
    moment. So this takes whichever step the board accepts, until none is left.
    """
    pending = {key: value for key, value in wanted.items() if value != before[key]}
    pending |= stranding.mended(
        load_profile(_WITH_EVERY_PAIR).default_settings().table().order, before | wanted
    )
    applied: dict[str, int] = {}
    steps: list[tuple[str, ...]] = []
    try:
        while pending:
            step = _take_a_step(board, pending, applied)
            steps.append(step)
            pending = {key: value for key, value in pending.items() if key not in step}
    except (InputError, KeyboardInterrupt):
        for step in reversed(steps):
            with suppress(CommandError):
                board.set(**{key: before[key] for key in step})
        raise
    except LinkError as error:
        raise LinkError(
            f"{error}. Nothing was saved, but some settings may have changed: restore again"
        ) from None
    return applied


def _take_a_step(board: Connection, pending: dict[str, int], applied: dict[str, int]) -> tuple[str, ...]:
    refusals = []
    for step in _steps(pending):
        try:
            applied |= board.set(**{key: pending[key] for key in step})
        except CommandError as error:
            over = re.search(r"(\w+) must be \d+ to (\d+),", str(error))
            if over and over[1] in pending and was_within_limit(over[1], pending[over[1]], int(over[2])):
                pending[over[1]] = int(over[2])
                return _take_a_step(board, pending, applied)
            refusals.append(
                f"the board refuses {', '.join(f'{key} = {pending[key]}' for key in step)}: {error}"
            )
        else:
            return step
    raise InputError(refusals[0])


def _steps(pending: dict[str, int]) -> Iterator[tuple[str, ...]]:
    """Everything at once if a line holds it, then each setting alone, then small groups."""
    sizes = range(1, min(_LARGEST_GROUP if len(pending) <= 12 else 2, len(pending) - 1) + 1)
    for size in (len(pending), *sizes):
        for keys in combinations(pending, size):
            if len("json set " + " ".join(f"{key} {pending[key]}" for key in keys)) <= MAX_COMMAND:
                yield keys
