"""Shortens the names that only the firmware's own code sees: parameters, attributes and methods.

MicroPython keeps each distinct name in RAM, in pools that double: the 621st name alone costs 4.5 kB.
"""

import ast
import functools
import itertools
from collections import defaultdict
from pathlib import Path
from typing import Any

from evencell.config import paths

Edit = tuple[int, int, str, str]  # line, column, old name, new name

_BUILT_IN = {name for kind in (str, bytes, bytearray, list, dict, set, OSError) for name in dir(kind)}


@functools.cache
def shortened(source: Path, used_outside: frozenset[str] = frozenset(), public: bool = False) -> str:
    """The text of a module of the `bms` package. Names that other code relies on stay as they are."""
    members, keywords = _survey(used_outside, public)
    tree = ast.parse(source.read_text(encoding="utf-8"))
    for node in _nodes(tree, ast.Attribute):
        node.attr = members.get(node.attr, node.attr)
    for method in _methods(tree):
        method.name = members.get(method.name, method.name)
    for function in _methods(tree) + [node for node in tree.body if isinstance(node, ast.FunctionDef)]:
        if not _nodes(function, ast.Nonlocal):
            _number(function, [arg.arg for arg in function.args.args if arg.arg not in keywords])
    return as_text(tree)


def as_text(tree: ast.Module) -> str:
    """`ast.unparse` puts brackets into `a, b = c, d`, and MicroPython then allocates a tuple for it."""
    for node in _nodes(tree, ast.Assign):
        if isinstance(node.targets[0], ast.Tuple) and isinstance(node.value, ast.Tuple):
            node.value = ast.Name(ast.unparse(node.value)[1:-1])
    return ast.unparse(tree)


def shorten_locals(tree: ast.Module) -> None:
    """For source that the board compiles, which keeps even its local names. No call may use keywords."""
    for function in _nodes(tree, ast.FunctionDef):
        stored = [node.id for node in _nodes(function, ast.Name) if isinstance(node.ctx, ast.Store)]
        _number(function, [arg.arg for arg in function.args.args] + stored)


def names_in(source: str) -> frozenset[str]:
    """The members and keywords that some other code mentions, to pass as `used_outside`."""
    tree = ast.parse(source)
    return frozenset(_mentioned(tree) | _strings(tree) | {node.arg for node in _nodes(tree, ast.keyword)})


def _number(function: ast.FunctionDef, local_names: list[str]) -> None:
    names = {name: f"_{number}" for number, name in enumerate(dict.fromkeys(local_names))}
    for part in function.args.args + function.body:
        for node in _nodes(part, ast.arg):
            node.arg = names.get(node.arg, node.arg)
        for node in _nodes(part, ast.Name):
            node.id = names.get(node.id, node.id)


def _nodes(tree: ast.AST, *kinds: type) -> list[Any]:
    return [node for node in ast.walk(tree) if isinstance(node, kinds)]


def _methods(tree: ast.Module) -> list[ast.FunctionDef]:
    return [m for c in _nodes(tree, ast.ClassDef) for m in c.body if isinstance(m, ast.FunctionDef)]


def _mentioned(tree: ast.Module) -> set[str]:
    return {node.attr for node in _nodes(tree, ast.Attribute)} | {method.name for method in _methods(tree)}


def _strings(tree: ast.Module) -> set[str]:
    """Names that `getattr` may be given. A state's method is found by its name after an underscore."""
    found = {node.value for node in _nodes(tree, ast.Constant) if isinstance(node.value, str)}
    return found | (
        {f"_{string}" for string in found} & {m.name for m in _methods(tree)} if "_" in found else set()
    )


def _globals(tree: ast.Module) -> set[str]:
    """The names that a module or its classes set without a dot, methods aside."""
    found = {node.name for node in tree.body if isinstance(node, ast.FunctionDef | ast.ClassDef)}
    for body in tree.body, *(node.body for node in _nodes(tree, ast.ClassDef)):
        for statement in body:
            if isinstance(statement, ast.Assign | ast.AnnAssign):
                found |= {node.id for node in _nodes(statement, ast.Name) if isinstance(node.ctx, ast.Store)}
    return found


@functools.cache
def _survey(used_outside: frozenset[str], public: bool) -> tuple[dict[str, str], set[str]]:
    """New names for members, and the parameters that must keep theirs.

    Two members share a name only if no module sets both. Modules joined by inheritance count as one.
    """
    package = paths.FIRMWARE / "bms"
    trees = {
        path: ast.parse(path.read_text(encoding="utf-8")) for path in sorted(paths.FIRMWARE.rglob("*.py"))
    }
    whole = ast.Module([node for tree in trees.values() for node in tree.body], [])
    bases = {ast.unparse(base).rpartition(".")[2] for c in _nodes(whole, ast.ClassDef) for base in c.bases}
    kept = {*used_outside, *_BUILT_IN}
    setters: dict[str, set[Path]] = defaultdict(set)
    for path, tree in trees.items():
        classes = _nodes(tree, ast.ClassDef)
        kept |= _strings(tree) | _globals(tree)
        if package not in path.parents:
            kept |= _mentioned(tree)
        elif (
            path.parent.name == "ports" or not public
        ):  # a port's names go to built-ins, and over lockstep's line
            kept |= {name for name in _mentioned(tree) if not name.startswith("_")}
        stored = {node.attr for node in _nodes(tree, ast.Attribute) if isinstance(node.ctx, ast.Store)}
        for name in stored | {method.name for method in _methods(tree)}:
            setters[name].add(package if any(c.bases or c.name in bases for c in classes) else path)

    taken: dict[Path, set[int]] = defaultdict(set)
    names = {}
    for name, modules in sorted(setters.items()):
        if name not in kept and not name.startswith(("__", "_set_up")):
            number = next(n for n in itertools.count() if not any(n in taken[module] for module in modules))
            names[name] = f"_{number}"
            for module in modules:
                taken[module].add(number)
    return names, {*used_outside, *(node.arg for node in _nodes(whole, ast.keyword))}
