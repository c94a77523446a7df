"""Turns one source file into what a board loads, as small in RAM as it can be made."""

import ast
import functools
import re
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import mpy_cross

from evencell.deploy.shorten import shorten_locals
from evencell.deploy.syntax import as_text, bare
from evencell.errors import EvencellError

_WORDS = """
class _Words:
    def __getitem__(self, at):
        return self._bytes[2 * at] | self._bytes[2 * at + 1] << 8

def _words(table):
    if not isinstance(table, bytes):
        return table
    words = _Words()
    words._bytes = table
    return words
"""


@functools.cache
def compile_source(source: str, name: str, lines: bool = True) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        given, made = Path(folder, name), Path(folder, "out.mpy")
        given.write_text(source, encoding="utf-8")
        level = "-O0" if lines else "-O3"
        process = mpy_cross.run(level, "-s", name, "-o", str(made), str(given), stderr=subprocess.PIPE)
        complaint: Any = process.communicate()[1]
        if process.returncode:
            raise EvencellError(f"mpy-cross failed on {name}: {complaint.decode(errors='replace').strip()}")
        return made.read_bytes()


def stripped(source: Path) -> bytes:
    """The source without what only people read, indented by single spaces."""
    tree = ast.parse(bare(source.read_text(encoding="utf-8")))
    if source.name == "kernels.py":
        shorten_locals(tree)
    lines = [line for line in as_text(tree).splitlines() if line]
    return "".join(
        " " * ((len(line) - len(line.lstrip())) // 4) + line.lstrip() + "\n" for line in lines
    ).encode()


def without_viper(source: str) -> str:
    """A kernel module as plain Python, which is ten times slower and a quarter of the size.

    Its arguments are arrays already. Only bytes need a cast, and those are never written.
    """
    plain = re.sub(r"(?m)^(@micropython.viper|import micropython)$", "", source)
    return plain.replace("ptr16(", "_words(") + _WORDS * ("ptr16(" in plain)
