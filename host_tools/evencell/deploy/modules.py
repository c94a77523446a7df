"""Which of the firmware's modules a build holds, found by following imports."""

import ast
import functools
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from pathlib import Path

from evencell.config import paths
from evencell.config.configuration import Configuration
from evencell.deploy.syntax import bare, defined, is_constant, nodes, stored, texts

SCRIPTS = ("boot.py", "main.py")
_ROOTS = ("bms.app", "bms.ports.board")


@dataclass(frozen=True)
class Selection:
    """A build's modules by name, each after those that it imports."""

    paths: dict[str, Path]
    texts: dict[str, str]
    ports: frozenset[str]  # the port's own and the stages', which boot.py or the board load by name
    core: frozenset[str]  # the others that stay loaded whatever a user's rule imports
    staying: frozenset[str]  # all but the borrowed ones

    def place(self, name: str) -> str:
        """On the board."""
        return path_on_board(source_of(name) or Path())


def select(configuration: Configuration, without: Collection[str] = ()) -> Selection:
    """`without` are the optional modules to leave out."""
    profile, parts = configuration.profile, configuration.parts.values()
    drivers = [configuration.board.port, *(spec[0] for spec in configuration.wiring.stages)]
    ports = needed_by(f"bms.ports.{name}" for name in drivers)
    wanted = imports(_tree(profile.rule.source), nested=True) if profile.rule else [profile.controller]
    staying = ports | needed_by([*_ROOTS, *wanted, *parts], without)
    core = needed_by([*_ROOTS, profile.topology.controller, *parts], without).keys() & staying.keys()
    texts = {name: text_of(source, name in without) for name, source in staying.items()}
    users = [
        *texts.values(),
        text_of(paths.FIRMWARE / "main.py"),
        profile.rule.source if profile.rule else "",
    ]
    lent = {name: source for name, source in borrowed_by(users).items() if name not in staying}
    return Selection(
        {name: _read_from(source, name in without) for name, source in (staying | lent).items()},
        texts | {name: text_of(source) for name, source in lent.items()},
        frozenset(ports),
        frozenset(core - ports.keys()),
        frozenset(staying),
    )


def _read_from(source: Path, left_out: bool) -> Path:
    instead = left_out and _constant(text_of(source), "_INSTEAD")
    return source.with_name(instead) if instead else source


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
    used = _read_from(source, left_out)
    text = used.read_text(encoding="utf-8")
    if not left_out or used != source:
        return text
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


def uses_of_modules(tree: ast.Module) -> list[tuple[ast.expr | ast.alias, str, str]]:
    """Each place where the code names a module: the node, the module, and the name taken from it, if any."""
    bound, uses = {}, []
    for node in nodes(tree, ast.Import, ast.ImportFrom):
        for alias in node.names:
            origin = getattr(node, "module", "")
            whole = f"{origin}.{alias.name}" if origin else alias.name
            if origin and not is_ours(whole):
                uses.append((alias, origin, alias.name))
            else:
                top = alias.name.partition(".")[0]
                bound[alias.asname or top] = whole if origin or alias.asname else top
    attributes = {node.value: node for node in nodes(tree, ast.Attribute)}
    for node in (node for node in nodes(tree, ast.Name) if node.id in bound):
        module, taken = bound[node.id], ""
        while node in attributes and not taken:
            node = attributes[node]
            module, taken = (
                (f"{module}.{node.attr}", "") if is_ours(f"{module}.{node.attr}") else (module, node.attr)
            )
        uses.append((node, module, taken))
    return uses


def is_ours(module: str) -> bool:
    """Whether it is a module or a package of the firmware."""
    base = paths.FIRMWARE.joinpath(*module.split("."))
    # Listing the folder tells `Pack` from `pack`, where the filesystem does not.
    names = {path.name.removesuffix(".py") for path in base.parent.glob("*")}
    return module.partition(".")[0] == "bms" and base.name in names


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
