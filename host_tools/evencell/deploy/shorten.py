"""Shortens the names that only their own code can see: parameters and private attributes.

MicroPython keeps each distinct name in RAM, and again in every file that uses it. Lines and function names
stay as they are, so a traceback from a board still matches the source.
"""

import ast
import functools
import itertools
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from evencell.config import paths

Edit = tuple[int, int, str, str]  # line, column, old name, new name


@functools.cache
def shortened(source: Path) -> str:
    """The text of a module of the `bms` package."""
    text = source.read_text(encoding="utf-8")
    attributes, keywords = _survey(paths.FIRMWARE / "bms")
    tree = ast.parse(text)
    edits = [*_attribute_edits(tree, attributes), *_parameter_edits(tree, keywords)]
    lines = text.encode().split(b"\n")
    for number, column, old, new in sorted(edits, reverse=True):
        line = lines[number - 1]
        lines[number - 1] = line[:column] + new.encode() + line[column + len(old.encode()) :]
    return b"\n".join(lines).decode()


def shorten_locals(tree: ast.Module) -> None:
    """For source that the board compiles, which keeps even its local names. No call may use keywords."""
    for function in _nodes(tree, ast.FunctionDef):
        local = [arg.arg for arg in function.args.args]
        local += [node.id for node in _nodes(function, ast.Name) if isinstance(node.ctx, ast.Store)]
        names = {name: f"_{number}" for number, name in enumerate(dict.fromkeys(local))}
        for arg in function.args.args:
            arg.arg = names[arg.arg]
        for node in _nodes(function, ast.Name):
            node.id = names.get(node.id, node.id)


def _nodes(tree: ast.AST, *kinds: type) -> list[Any]:
    return [node for node in ast.walk(tree) if isinstance(node, kinds)]


@functools.cache
def _survey(package: Path) -> tuple[dict[str, str], set[str]]:
    """New names for attributes, and the parameters that some call passes by name.

    Two attributes share a name only if no module uses both. Modules joined by inheritance count as one.
    """
    trees = {path: ast.parse(path.read_text(encoding="utf-8")) for path in sorted(package.rglob("*.py"))}
    whole = ast.Module([node for tree in trees.values() for node in tree.body], [])
    bases = {ast.unparse(base).rpartition(".")[2] for c in _nodes(whole, ast.ClassDef) for base in c.bases}
    kept = {node.name for node in _nodes(whole, ast.FunctionDef, ast.ClassDef)}
    kept |= {node.id for node in _nodes(whole, ast.Name)}
    kept |= {node.value for node in _nodes(whole, ast.Constant) if isinstance(node.value, str)}
    users: dict[str, set[Path]] = defaultdict(set)
    for path, tree in trees.items():
        inherits = any(c.bases or c.name in bases for c in _nodes(tree, ast.ClassDef))
        for name in {node.attr for node in _nodes(tree, ast.Attribute)} - kept:
            if name.startswith("_") and not name.startswith("__"):
                users[name].add(package if inherits else path)
    taken: dict[Path, set[int]] = defaultdict(set)
    names = {}
    for name, modules in sorted(users.items()):
        number = next(n for n in itertools.count() if not any(n in taken[module] for module in modules))
        names[name] = f"_{number}"
        for module in modules:
            taken[module].add(number)
    return names, {node.arg for node in _nodes(whole, ast.keyword)}


def _attribute_edits(tree: ast.Module, names: dict[str, str]) -> Iterator[Edit]:
    for node in _nodes(tree, ast.Attribute):
        if node.attr in names:
            yield node.end_lineno, node.end_col_offset - len(node.attr.encode()), node.attr, names[node.attr]


def _parameter_edits(tree: ast.Module, keywords: set[str]) -> Iterator[Edit]:
    members = [member for node in tree.body if isinstance(node, ast.ClassDef) for member in node.body]
    for function in (node for node in tree.body + members if isinstance(node, ast.FunctionDef)):
        inside = [node for part in function.body for node in _nodes(part, ast.Name, ast.arg, ast.Nonlocal)]
        if any(isinstance(node, ast.Nonlocal) for node in inside):
            continue
        parameters = [arg for arg in function.args.args if arg.arg not in {"self", *keywords}]
        names = {arg.arg: f"_{number}" for number, arg in enumerate(parameters)}
        for node in parameters + inside:
            old = node.arg if isinstance(node, ast.arg) else node.id
            if old in names:
                yield node.lineno, node.col_offset, old, names[old]
