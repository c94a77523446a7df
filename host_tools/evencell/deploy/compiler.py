"""Turns one source file into what a board loads, as small in RAM as it can be made."""

import ast
import functools
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import mpy_cross

from evencell.deploy.shorten import shorten_locals
from evencell.deploy.syntax import as_text, bare
from evencell.errors import EvencellError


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
