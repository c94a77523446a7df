"""Compiles a build's modules as one program, so that each pass knows every use of a name."""

import ast
import functools
import itertools
from collections import Counter

from evencell.deploy import inline, linker, mpy, room, seldom
from evencell.deploy.compiler import compile_source
from evencell.deploy.shorten import Survey
from evencell.deploy.syntax import as_text, bare, classes, is_constant, nodes, stored, texts

Part = tuple[str, str, str]  # a module's name, its source, and the name of the module that it goes into

_ALWAYS_POOLED = 10  # the compiler makes a name of each string up to this long
_LONGEST_POOLED = 255
_ROWS_AT_ONCE = 9  # some 150 bytes of code, as in a function of the usual length


def shrunk(
    parts: tuple[Part, ...], used_outside: frozenset[str], tight: bool, other_files: room.Files
) -> dict[str, bytes]:
    """Each resulting module's .mpy. `other_files` are the rest of the build.

    A long string is an object of its own on the board. As a name it needs no header and no padding, which
    saves some 25 bytes. So as many as fit are compiled as short marks, and then get their text back.
    """
    sources = _marked_sources(parts, used_outside, tight)
    made = {name: _compiled(*source, pooled=[]) for name, source in sources.items()}
    names = room.names_in_files([*other_files, *((".mpy", data) for data in made.values())])
    built_in = mpy.built_in_for_short(names) if tight else {}
    spare = room.spare_names(
        [*other_files, *((".mpy", mpy.rewritten(data, built_in)) for data in made.values())]
    )
    for name, (text, marks) in sources.items():
        pooled = [mark for mark, string in marks.items() if string.encode() not in names][:spare]
        spare -= len(pooled)
        changes = built_in | {mark.encode(): marks[mark].encode() for mark in pooled}
        made[name] = mpy.rewritten(_compiled(text, marks, pooled), changes, nameless=tight)
    return made


def _compiled(text: str, marks: dict[str, str], pooled: list[str]) -> bytes:
    for mark in marks.keys() - pooled:
        text = text.replace(repr(mark), repr(marks[mark]))
    if pooled:  # one in a constant tuple is loaded as the name only if the file has that name
        text += "\n" + linker.mention(map(repr, pooled))
    return compile_source(text, "bms", False)


@functools.cache
def _marked_sources(
    parts: tuple[Part, ...], used_outside: frozenset[str], tight: bool
) -> dict[str, tuple[str, dict[str, str]]]:
    """Each resulting module's text, and what the marks in it stand for."""
    units = _units(parts, used_outside, tight)
    # Names stay for good, so of the borrowed modules only the one with most strings gains: it is the peak.
    peak = max(filter(linker.is_borrowed, units), key=lambda name: len(texts(units[name])))
    sources = {}
    for name in sorted(units, key=linker.is_borrowed):
        if name == peak:
            _unfold_tuples(units[name])
            _split_tables(units[name])
        marks = _mark_long_strings(units[name]) if name == peak or not linker.is_borrowed(name) else {}
        sources[name] = as_text(units[name]), marks
    return sources


def _units(parts: tuple[Part, ...], used_outside: frozenset[str], tight: bool) -> dict[str, ast.Module]:
    trees = {name: ast.parse(bare(source)) for name, source, _ in parts}
    survey = Survey(trees, used_outside, tight)
    aliases = {name: unit for name, _, unit in parts if linker.is_borrowed(unit)}
    for node in (node for tree in trees.values() for node in texts(tree)):
        node.value = aliases.get(str(node.value), node.value)
    units = {
        unit: linker.link({name: trees[name] for name, _, into in parts if into == unit})
        for unit in dict.fromkeys(unit for _, _, unit in parts)
    }
    own_globals = survey.globals_of([*units.values()], [*map(linker.is_unit, units)])
    main, own = units[linker.MAIN], own_globals[[*units].index(linker.MAIN)]
    groups = [seldom.chosen(main, group) for group in seldom.SELDOM * tight]
    staying_whole = {method.name for group in groups for method in group}
    inline.reduce([*units.values()], survey.members - staying_whole, own_globals)
    survey.rename([*units.values()], own_globals)
    for group in groups:
        name = next(name for name in map(linker.borrowed_name, itertools.count()) if name not in units)
        if unit := seldom.extracted(main, group, own, name):
            units[name] = unit
    for name, unit in units.items():
        _drop_unused_constants(unit)
        if linker.is_unit(name):
            linker.speed_up(unit)
            if linker.COLLECTOR in units:
                linker.guide_the_collector(name, unit)
            for owner in classes(unit) * tight:  # which frees two places in its table
                owner.body[:0] = ast.parse("del __module__, __qualname__").body
    return units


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
