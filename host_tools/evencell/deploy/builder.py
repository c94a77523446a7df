"""Makes the files for a board's filesystem: only the modules that the profile needs, compiled."""

import ast
import functools
import itertools
import json
import math
import subprocess
import tempfile
import zlib
from pathlib import Path, PurePosixPath
from typing import Any

import mpy_cross

from evencell.config import paths
from evencell.config.boardfile import BoardFile
from evencell.config.configuration import Configuration
from evencell.deploy.shorten import shorten_locals, shortened
from evencell.errors import EvencellError, InputError

SCRIPTS = ("boot.py", "main.py")
_ROOMY_KIB = 128
_FAT_OVERHEAD = 34 * 512  # boot sector, table, and a root folder of 512 entries


def compiled(configuration: Configuration) -> dict[str, bytes]:
    """The build before any packing. A board that is short of RAM gets only function names in tracebacks."""
    lines = configuration.board.heap_kib >= _ROOMY_KIB
    files = {name: stripped(paths.FIRMWARE / name) for name in SCRIPTS}
    files["config.mpy"] = compile_source(configuration.source(), "config.py")
    for source in _modules(configuration):
        name = source.relative_to(paths.FIRMWARE).as_posix()
        if source.name == "kernels.py":  # viper: left for the board to compile, so one build suits any CPU
            files[name] = stripped(source)
        else:
            files[name[:-2] + "mpy"] = compile_source(
                shortened(source), source.name if lines else "bms", lines
            )
    return files


def build(configuration: Configuration) -> dict[str, bytes]:
    """File contents by their path on the board. Refuses a build that the board cannot hold."""
    files = compiled(configuration)
    board = configuration.board
    heap = heap_needed(files, configuration.profile.cells)
    if heap > board.heap_kib * 1024:
        raise InputError(
            f"{configuration.profile.cells} cells need about {heap // 1024} KiB of heap,"
            f" but {board.name} has {board.heap_kib} KiB"
        )
    room = filesystem_room(board)
    if space_needed(files, configuration) > room:
        files = _packed(files)
    needed = space_needed(files, configuration)
    if needed > room:
        raise InputError(f"the build and its stored data need {needed} bytes, but {board.name} has {room}")
    return dict(sorted(files.items()))


def _packed(files: dict[str, bytes]) -> dict[str, bytes]:
    """The `bms` package as one archive, for firmware/unpack.py. Ports come first: boot.py needs them."""
    names = sorted((name for name in files if name.startswith("bms/")), key=lambda n: ("/ports/" not in n, n))
    starts = itertools.accumulate((len(files[name]) for name in names), initial=0)
    index = {name[3:]: [start, len(files[name])] for name, start in zip(names, starts, strict=False)}
    stream = zlib.compress(b"".join(files[name] for name in names), 9, wbits=12)
    return {name: data for name, data in files.items() if name not in names} | {
        "bms.z": json.dumps(index, separators=(",", ":")).encode() + b"\n" + stream,
        "bms.mpy": compile_source((paths.FIRMWARE / "unpack.py").read_text(encoding="utf-8"), "unpack.py"),
    }


def is_build_file(name: str) -> bool:
    """Whether some build could have made the file with this path."""
    in_package = name.startswith("bms/") and name.endswith((".mpy", "/kernels.py"))
    return in_package or name in (*SCRIPTS, "config.mpy", "bms.mpy", "bms.z")


def filesystem_room(board: BoardFile) -> int:
    return board.filesystem_kib * 1024 - (_FAT_OVERHEAD if board.filesystem == "fat" else 2 * 4096)


def space_needed(files: dict[str, bytes], configuration: Configuration) -> int:
    """In whole blocks, with two copies each of the settings and the state at their largest."""
    block = 512 if configuration.board.filesystem == "fat" else 4096
    folders = {parent for name in files for parent in PurePosixPath(name).parents if parent.name}
    stored = [1000, 1600 + 10 * configuration.profile.cells] * 2
    return block * (
        len(folders) + sum(math.ceil(size / block) for size in [*map(len, files.values()), *stored])
    )


def heap_needed(files: dict[str, bytes], cells: int) -> int:
    """Live heap, fitted to the emulated Pico (docs/performance.md), plus room for the longest reply."""
    return round(1.9 * sum(map(len, files.values()))) - 8_700 + 170 * cells


def write(files: dict[str, bytes], out: Path) -> None:
    """Leave exactly these files in `out`. Only what an earlier build could have left is deleted."""
    present = [path for path in out.rglob("*") if not path.is_dir()]
    for path in present:
        name = path.relative_to(out).as_posix()
        if not is_build_file(name) or not (out / "config.mpy").is_file():
            raise InputError(f"{out} holds {name}, which is not from a build; choose an empty folder")
    for path in present:
        path.unlink()
    for folder in sorted(out.rglob("*"), reverse=True):
        folder.rmdir()
    for name in sorted(files, key=lambda name: name != "config.mpy"):
        (out / name).parent.mkdir(parents=True, exist_ok=True)
        (out / name).write_bytes(files[name])


@functools.cache
def compile_source(source: str, name: str, lines: bool = True) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        given, made = Path(folder, "in.py"), Path(folder, "out.mpy")
        given.write_text(source, encoding="utf-8")
        level = "-O0" if lines else "-O3"
        process = mpy_cross.run(level, "-s", name, "-o", str(made), str(given), stderr=subprocess.PIPE)
        complaint: Any = process.communicate()[1]
        if process.returncode:
            raise EvencellError(f"mpy-cross failed on {name}: {complaint.decode(errors='replace').strip()}")
        return made.read_bytes()


def _modules(configuration: Configuration) -> list[Path]:
    ports = [configuration.board.port, *(spec[0] for spec in configuration.wiring.stages)]
    wanted = ["bms.app", "bms.ports.board", configuration.profile.topology.controller]
    wanted += [f"bms.ports.{name}" for name in ports]
    found: list[Path] = []
    while wanted:
        name = wanted.pop()
        base = paths.FIRMWARE.joinpath(*name.split("."))
        source = base / "__init__.py" if base.is_dir() else base.with_suffix(".py")
        if name.startswith("bms") and source.is_file() and source not in found:
            found.append(source)
            wanted += [name.rpartition(".")[0], *_imports(source)]
    return found


@functools.cache
def _imports(source: Path) -> list[str]:
    """Top-level imports only, which leaves out those for type checking."""
    names = []
    for node in ast.parse(source.read_text(encoding="utf-8")).body:
        if isinstance(node, ast.ImportFrom) and node.module:
            names += [node.module, *(f"{node.module}.{alias.name}" for alias in node.names)]
        elif isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
    return names


def stripped(source: Path) -> bytes:
    """The source without comments and docstrings, indented by single spaces."""
    tree = ast.parse(source.read_text(encoding="utf-8"))
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.FunctionDef) and ast.get_docstring(node):
            del node.body[0]
    if source.name == "kernels.py":
        shorten_locals(tree)
    lines = [line for line in ast.unparse(tree).splitlines() if line]
    return "".join(
        " " * ((len(line) - len(line.lstrip())) // 4) + line.lstrip() + "\n" for line in lines
    ).encode()
