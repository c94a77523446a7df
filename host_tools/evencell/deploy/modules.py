"""Which of the firmware's modules a build holds, found by following imports."""

import ast
import functools
import re
from collections.abc import Collection, Iterable
from pathlib import Path

from evencell.config import paths
from evencell.deploy.syntax import bare, defined, is_constant, stored, texts


def source_of(name: str) -> Path | None:
    """None for a built-in module, and for a package that has no code."""
    base = paths.FIRMWARE.joinpath(*name.split("."))
    source = base / "__init__.py" if base.is_dir() else base.with_suffix(".py")
    return source if name.startswith("bms.") and source.is_file() else None


def needed_by(names: Iterable[str], left_out: Collection[str] = ()) -> dict[str, Path]:
    """These modules and all that they import, each after its own imports."""
    found: dict[str, Path] = {}
    entered = set()

    def follow(names: Iterable[str]) -> None:
        for parts in (name.split(".") for name in names):
            for name in (".".join(parts[: length + 1]) for length in range(len(parts))):
                if name not in entered and (source := source_of(name)):
                    entered.add(name)
                    follow(imports(_tree(text_of(source, name in left_out))))
                    found[name] = source

    follow(names)
    return found


def text_of(source: Path, left_out: bool = False) -> str:
    """A module that is left out gives way to the file that it names in `_INSTEAD`.

    Without one, only its public names remain, and each is None.
    """
    text = source.read_text(encoding="utf-8")
    if not left_out:
        return text
    if instead := _constant(text, "_INSTEAD"):
        return text_of(source.with_name(instead))
    return "".join(f"{name} = None\n" for name in defined(ast.parse(bare(text))) if name[0] != "_")


def optional(sources: dict[str, Path]) -> dict[str, str]:
    """What each module that a small board may do without says of itself, those that need others first."""
    said = {name: _constant(text_of(source), "_OPTIONAL") for name, source in reversed(sources.items())}
    return {name: text for name, text in said.items() if text}


def _constant(text: str, name: str) -> str:
    found = (node for node in _tree(text).body if is_constant(node) and stored(node) == [name])
    return next((str(texts(node)[0].value) for node in found), "")


def borrowed_by(sources: Iterable[str]) -> dict[str, Path]:
    """The modules that stay in flash: each is named by a string, for `bms.memory.borrow`."""
    found: dict[str, Path] = {}
    waiting = list(sources)
    for text in waiting:
        for name in _named_in(text):
            if name not in found and (source := source_of(name)):
                found[name] = source
                waiting.append(text_of(source))
    return dict(sorted(found.items()))


@functools.cache
def borrowed() -> list[str]:
    """All that any build may borrow."""
    return [*borrowed_by(map(text_of, paths.FIRMWARE.rglob("*.py")))]


def stays_in_flash(path: str) -> bool:
    """Whether this file of a build is a borrowed module, under its own name or its short one."""
    return bool(re.fullmatch(r"bms/_\d+\.mpy", path)) or path[:-4].replace("/", ".") in borrowed()


@functools.cache
def _named_in(text: str) -> set[str]:
    return {str(node.value) for node in texts(_tree(text)) if re.fullmatch(r"bms(\.\w+)+", str(node.value))}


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
def _tree(text: str) -> ast.Module:
    return ast.parse(text)
