"""Compiles a build's modules as one program, so that each pass knows every use of a name."""

import ast
import functools
import itertools
from collections import Counter, defaultdict
from pathlib import Path
from typing import Any, NamedTuple

from evencell.config import paths
from evencell.deploy.compiler import compile_source
from evencell.deploy.squeeze import hazards, heap, inline, linker, mpy, seldom, stock_names
from evencell.deploy.squeeze.legend import Legend, Origin
from evencell.deploy.squeeze.shorten import Survey
from evencell.deploy.syntax import as_text, bare_tree, classes, functions, is_constant, nodes, stored, texts

_ALWAYS_POOLED = 10  # the compiler makes a name of each string up to this long
_LONGEST_POOLED = 255
_ROWS_AT_ONCE = 9  # some 150 bytes of code, as in a function of the usual length
_SOURCE_MARK = "\x7f~source"  # stands for the build's identity, so that compiled files can be reused


class Part(NamedTuple):
    name: str  # of a module
    path: Path
    source: str
    unit: str  # the name of the module that it goes into


class _Unit(NamedTuple):
    text: str
    marks: dict[str, str]  # the strings that the marks in it stand for
    origins: list[Origin | None]  # of its functions and classes, in their order


def shrunk(
    parts: tuple[Part, ...], used_outside: frozenset[str], other_files: heap.Files, build: str
) -> tuple[dict[str, bytes], Legend]:
    """Each resulting module's .mpy. `other_files` are the rest of the build, and `build` is its identity.

    A long string is an object of its own on the board. As a name it needs no header and no padding, which
    saves some 25 bytes. So as many as fit are compiled as short marks, and then get their text back.
    """
    units, legend = _marked_units(parts, used_outside)
    made = {name: _compiled(unit, pooled=[]) for name, unit in units.items()}
    names = heap.names_in_files([*other_files, *((".mpy", data) for data in made.values())])
    built_in = stock_names.for_short(names)
    spare = heap.spare_names(
        [*other_files, *((".mpy", mpy.rewritten(data, built_in)) for data in made.values())]
    )
    labels = _labels(units, made)
    for name, unit in units.items():
        pooled = [mark for mark, string in unit.marks.items() if string.encode() not in names][:spare]
        spare -= len(pooled)
        changes = built_in | {mark.encode(): unit.marks[mark].encode() for mark in pooled}
        changes[_SOURCE_MARK.encode()] = build.encode()
        made[name] = mpy.rewritten(_compiled(unit, pooled), changes, labels[name])

    def shown(name: str) -> str:
        return stock_names.words().get(built_in.get(name.encode(), b""), name)

    origins = {
        shown(label.decode()): origin
        for name, unit in units.items()
        for label, origin in zip(labels[name], unit.origins, strict=True)
        if origin
    }
    tables: Any = (
        {shown(key): value for key, value in table.items()}
        for table in (legend.members, legend.globals, legend.classes)
    )
    return made, Legend(build, origins, *tables)


def _labels(units: dict[str, _Unit], made: dict[str, bytes]) -> dict[str, list[bytes]]:
    """A different label for each function: a name that is in RAM anyway, if possible one of its file's."""
    words = {
        unit: [
            name
            for name in mpy.names_of(data)
            if isinstance(name, bytes) and name.isascii() and name.decode().isidentifier()
        ]
        for unit, data in made.items()
    }
    labels, used = {}, {b"_0"}  # that one is for what has no origin
    for name in sorted(units, key=lambda name: name != linker.MAIN):
        everything = itertools.chain(words[name], *words.values(), (b"f%d" % n for n in itertools.count()))
        free = (word for word in everything if word not in used and not used.add(word))
        labels[name] = [next(free) if origin else b"_0" for origin in units[name].origins]
    return labels


def _compiled(unit: _Unit, pooled: list[str]) -> bytes:
    text = unit.text
    for mark in unit.marks.keys() - pooled:
        text = text.replace(repr(mark), repr(unit.marks[mark]))
    if pooled:  # one in a constant tuple is loaded as the name only if the file has that name
        text += "\n" + linker.mention(map(repr, pooled))
    return compile_source(text, _SOURCE_MARK)


@functools.cache
def _marked_units(parts: tuple[Part, ...], used_outside: frozenset[str]) -> tuple[dict[str, _Unit], Legend]:
    trees, legend = _trees(parts, used_outside)
    # Names stay for good, so of the borrowed modules only the one with most strings gains: it is the peak.
    peak = max(filter(linker.is_borrowed, trees), key=lambda name: len(texts(trees[name])))
    units = {}
    for name in sorted(trees, key=linker.is_borrowed):
        if name == peak:
            _unfold_tuples(trees[name])
            _split_tables(trees[name])
        marks = _mark_long_strings(trees[name]) if name == peak or not linker.is_borrowed(name) else {}
        units[name] = _Unit(as_text(trees[name]), marks, _origins(trees[name], None))
    return units, legend


def _trees(parts: tuple[Part, ...], used_outside: frozenset[str]) -> tuple[dict[str, ast.Module], Legend]:
    """Each resulting module, and what its short names mean."""
    trees = {part.name: _checked_tree(part) for part in parts}
    survey = Survey(trees, used_outside)
    aliases = {part.name: part.unit for part in parts if linker.is_borrowed(part.unit)}
    for node in (node for tree in trees.values() for node in texts(tree)):
        node.value = aliases.get(str(node.value), node.value)
    units = {
        unit: linker.link({part.name: trees[part.name] for part in parts if part.unit == unit})
        for unit in dict.fromkeys(part.unit for part in parts)
    }
    own_globals = survey.globals_of([*units.values()], [name == linker.MAIN for name in units])
    main, own = units[linker.MAIN], own_globals[[*units].index(linker.MAIN)]
    groups = [seldom.chosen(main, group) for group in seldom.SELDOM]
    staying_whole = {method.name for group in groups for method in group}
    moves: Any = inline.reduce([*units.values()], survey.members - staying_whole, own_globals)
    for callee, caller in moves:
        caller.origin = caller.origin._replace(inlined=(*caller.origin.inlined, callee.origin))
    owners = {owner.name for unit in units.values() for owner in classes(unit)}
    legend = Legend("", {}, survey.meanings, defaultdict(set), defaultdict(set))
    for renamed in survey.rename([*units.values()], own_globals):
        for old, new in renamed.items():
            legend.globals[new].add(old)
            if old in owners:
                legend.classes[new].add(old)
    for group in groups:
        name = next(name for name in map(linker.borrowed_name, itertools.count()) if name not in units)
        if unit := seldom.extracted(main, group, own, name):
            units[name] = unit
    for unit in units.values():
        _drop_unused_constants(unit)
    linker.speed_up(main)
    for owner in classes(main):  # which frees two places in its table
        owner.body[:0] = ast.parse("del __module__, __qualname__").body
    return units, legend


def _checked_tree(part: Part) -> ast.Module:
    """Each function in it is given its `origin`."""
    tree, path = bare_tree(part.source), part.path.relative_to(paths.FIRMWARE).as_posix()
    hazards.check_module(part.name, part.path, tree, part.unit == linker.MAIN)
    for owner in tree, *classes(tree):
        for function in functions(owner):
            name = f"{owner.name}.{function.name}" if isinstance(owner, ast.ClassDef) else function.name
            vars(function)["origin"] = Origin(path, function.lineno, name)
    return tree


def _origins(tree: ast.AST, outer: Origin | None) -> list[Origin | None]:
    """In the order in which the compiler emits them. A nested function has that of the one around it."""
    found = []
    for node in ast.iter_child_nodes(tree):
        origin = getattr(node, "origin", outer)
        found += [origin] * isinstance(node, ast.FunctionDef | ast.ClassDef) + _origins(node, origin)
    return found


def _drop_unused_constants(unit: ast.Module) -> None:
    """Private ones, from the last up. They cost nothing, but their strings must not be pooled."""
    uses = Counter(name.id for name in nodes(unit, ast.Name))
    for node in [*filter(is_constant, unit.body)][::-1]:
        (name,) = stored(node)
        if name.startswith("_") and uses[name] == 1:
            unit.body.remove(node)
            uses.subtract(inner.id for inner in nodes(node, ast.Name))


def _unfold_tuples(tree: ast.Module) -> None:
    """Have code build each row of a table. A constant tuple spells out every number and name once more."""
    for statement in tree.body:
        for row in nodes(statement, ast.Tuple) if isinstance(statement, ast.Assign) else ():
            if row.elts and row.elts[0] in texts(row) and not is_constant(statement):
                row.elts[0] = ast.BinOp(row.elts[0], ast.Add(), ast.Constant(""))


def _split_tables(tree: ast.Module) -> None:
    """Give every few rows a function. Each one's code needs one gap, and a small heap has no large ones."""
    for statement in tree.body:
        if not (isinstance(statement, ast.Assign) and isinstance(statement.value, ast.Tuple)):
            continue
        if len(rows := [f"{ast.unparse(row)}, " for row in statement.value.elts]) > _ROWS_AT_ONCE:
            groups = ("".join(rows[at : at + _ROWS_AT_ONCE]) for at in range(0, len(rows), _ROWS_AT_ONCE))
            code = " + ".join(f"(lambda: ({group}))()" for group in groups)
            statement.value = ast.parse(code, mode="eval").body


def _mark_long_strings(tree: ast.Module) -> dict[str, str]:
    """Returns each mark's string, those with the most padding first."""
    formatted = {item for node in nodes(tree, ast.JoinedStr) for item in texts(node)}
    found = [
        node
        for node in texts(tree)
        if node not in formatted and _ALWAYS_POOLED < len(str(node.value).encode()) <= _LONGEST_POOLED
    ]
    strings = sorted({str(node.value) for node in found}, key=lambda string: (len(string) % 16, string))
    marks = {string: f"\x7f~{number:04}" for number, string in enumerate(strings)}
    for node in found:
        node.value = marks[str(node.value)]
    return {mark: string for string, mark in marks.items()}
