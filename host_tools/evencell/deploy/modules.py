"""Which of the firmware's modules a build holds, found by following imports."""

import ast
import functools
from collections.abc import Iterable
from pathlib import Path

from evencell.config import paths


def source_of(name: str) -> Path | None:
    """None for a built-in module, and for a package that has no code."""
    base = paths.FIRMWARE.joinpath(*name.split("."))
    source = base / "__init__.py" if base.is_dir() else base.with_suffix(".py")
    return source if name.startswith("bms.") and source.is_file() else None


def needed_by(names: Iterable[str]) -> dict[str, Path]:
    """These modules and all that they import, each after its own imports."""
    found: dict[str, Path] = {}
    entered = set()

    def follow(names: Iterable[str]) -> None:
        for parts in (name.split(".") for name in names):
            for name in (".".join(parts[: length + 1]) for length in range(len(parts))):
                if name not in entered and (source := source_of(name)):
                    entered.add(name)
                    follow(imports(_tree(source)))
                    found[name] = source

    follow(names)
    return found


@functools.cache
def borrowed() -> dict[str, Path]:
    """Those that stay in flash: each is named by a string somewhere, for `bms.memory.borrow`."""
    strings = {
        node.value
        for source in paths.FIRMWARE.rglob("*.py")
        for node in ast.walk(_tree(source))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    }
    return {name: source for name in sorted(strings) if name[-1:] != "." and (source := source_of(name))}


def path_on_board(source: Path) -> str:
    """Viper is left for the board to compile, so that one build suits any CPU."""
    path = source.relative_to(paths.FIRMWARE)
    return (path if source.name == "kernels.py" else path.with_suffix(".mpy")).as_posix()


def imports(tree: ast.Module, nested: bool = False) -> list[str]:
    """Without `nested` only those at the top level, which leaves out the ones for type checking."""
    names = []
    for node in ast.walk(tree) if nested else tree.body:
        if isinstance(node, ast.ImportFrom) and node.module:
            names += [f"{node.module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
    return names


@functools.cache
def _tree(source: Path) -> ast.Module:
    return ast.parse(source.read_text(encoding="utf-8"))
