"""The part of a board's filesystem that evencell uses."""

import ast
import base64
import hashlib
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from evencell.deploy import fat, scripts
from evencell.deploy.repl import Repl
from evencell.errors import EvencellError

STORED = ("settings.a", "settings.b", "state.a", "state.b")
# A folder hides a module of the same name from `import`, and a .py hides a .mpy.
CLAIMED = (
    *(module + ending for module in ("bms", "config") for ending in ("", ".py", ".mpy")),
    "bms.z",
    "boot.py",
    "main.py",
    scripts.TEMPORARY,
    scripts.GAP,
)
_CHUNK = 3072  # bytes a round trip; the Nucleo's heap holds it several times over


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


@dataclass(frozen=True)
class Survey:
    digests: dict[str, str]  # of files, by path
    folders: list[str]  # each after those inside it
    room: int  # bytes free once those and the stored data are gone
    stored: int = 0  # bytes that the stored data takes


class Files:
    def __init__(self, repl: Repl) -> None:
        self._run = repl.run
        self._gap = 0
        on_stm32 = "STM32" in self._run(scripts.IDENTIFY + scripts.TOOLS)
        self._can_hold = on_stm32 and parse(self._run(scripts.HOLDING))[0]

    @contextmanager
    def together(self) -> Iterator[None]:
        """Changes that may wait in the board's RAM until the block ends. If it fails, some may be lost."""
        if not self._can_hold:
            yield
            return
        self._run("hold()")
        self._can_hold = False  # for the blocks inside this one
        try:
            yield
        finally:
            self._can_hold = True
        self._run("release()")

    def survey(self) -> Survey:
        """The files that a build holds or that would hide one."""
        lines = self._run(f"survey({CLAIMED + STORED!r})").splitlines()
        (block, _, _, free), *entries = map(parse, lines)
        used = sum(math.ceil(abs(size) / block) for _, size, _ in entries)
        return Survey(
            {name: found for name, size, found in entries if size >= 0 and name not in STORED},
            [name for name, size, _ in entries if size < 0],
            block * (free + used),
            sum(block * math.ceil(size / block) for name, size, _ in entries if name in STORED),
        )

    def read(self, name: str) -> bytes:
        return b"".join(map(base64.b64decode, self._run(f"dump({name!r})").split()))

    def each(self, function: str, names: Iterable[str]) -> None:
        """Call os.remove, os.rmdir or os.mkdir on each name."""
        if names := list(names):
            with self.together():
                self._run(f"each(os.{function},{names!r})")

    def write(self, name: str, data: bytes, sent: Callable[[int], None], then: str = "") -> None:
        with self.together():
            for start in range(0, max(len(data), 1), _CHUNK):
                chunk = data[start : start + _CHUNK]
                first = "" if start else f"f=open({name!r},'wb')\n"
                last = f"f.close()\n{then}" if start + _CHUNK >= len(data) else ""
                self._run(f"{first}put({base64.b64encode(chunk)!r})\n{last}")
                sent(len(chunk))

    def root_changes(self) -> dict[int, bytes]:
        """What `shrink_root` would write. It is empty if this filesystem has no room to gain that way."""
        return fat.with_small_root(self._sector) if self._can_hold else {}

    def shrink_root(self) -> None:
        """Unless the user has folders, all that changes lies in one flash sector, as with any other write."""
        changes = self.root_changes()
        with self.together():
            for number, data in changes.items():
                self._run(f"held.writeblocks({number},binascii.a2b_base64({base64.b64encode(data)!r}))")

    def _sector(self, number: int) -> bytes:
        return base64.b64decode(self._run(f"sector({number})"))

    def hold_gap(self, size: int) -> None:
        """Keep the first free blocks for the stored data, until this is called with 0.

        On STM32 they lie in a small flash sector, which a `save` erases in less than half the time.
        """
        if size > 0:
            self._run(f"f=open({scripts.GAP!r},'wb');f.seek({size});f.close()")
        elif self._gap > 0:
            self.each("remove", [scripts.GAP])
        self._gap = size

    def replace(self, name: str, data: bytes, sent: Callable[[int], None]) -> None:
        """The file never exists half written."""
        self.write(scripts.TEMPORARY, data, sent, f"place{(scripts.TEMPORARY, name, digest(data))!r}")


def parse(line: str) -> tuple:
    try:
        value = ast.literal_eval(line.strip())
    except (ValueError, SyntaxError):
        value = None
    if not isinstance(value, tuple):
        raise EvencellError(f"the board sent {line[:60]!a} out of turn. Check the cable and reset the board")
    return value
