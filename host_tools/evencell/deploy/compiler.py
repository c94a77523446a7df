"""Turns one source file into what a board loads."""

import functools
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import mpy_cross

from evencell.deploy.syntax import bare
from evencell.errors import EvencellError


@functools.cache
def compile_source(source: str, name: str, lines: bool = True) -> bytes:
    """Tracebacks call it `name`. Without `lines`, `assert` is left out too."""
    with tempfile.TemporaryDirectory() as folder:
        given, made = Path(folder, Path(name).name), Path(folder, "out.mpy")
        given.write_text(source, encoding="utf-8")
        level = "-O0" if lines else "-O3"
        process = mpy_cross.run(level, "-s", name, "-o", str(made), str(given), stderr=subprocess.PIPE)
        complaint: Any = process.communicate()[1]
        if process.returncode:
            raise EvencellError(f"mpy-cross failed on {name}: {complaint.decode(errors='replace').strip()}")
        return made.read_bytes()


def stripped(source: Path) -> bytes:
    """The source without what only people read."""
    return narrowed(bare(source.read_text(encoding="utf-8")))


def narrowed(text: str) -> bytes:
    """What `ast.unparse` gave, without empty lines and indented by single spaces."""
    lines = [line for line in text.splitlines() if line]
    return "".join(
        " " * ((len(line) - len(line.lstrip())) // 4) + line.lstrip() + "\n" for line in lines
    ).encode()
