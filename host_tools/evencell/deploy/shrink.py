"""Compiles a build's modules as one program, so that each pass knows every use of a name."""

import ast
import functools
import itertools
from collections import Counter

from evencell.deploy import inline, linker, mpy, room, seldom
from evencell.deploy.compiler import compile_source
from evencell.deploy.shorten import Survey
from evencell.deploy.syntax import as_text, bare, is_constant, nodes, stored, texts

Part = tuple[str, str, str]  # a module's name, its source, and the name of the module that it goes into

_ALWAYS_POOLED = 10  # the compiler makes a name of each string up to this long
_LONGEST_POOLED = 255


@functools.cache
def shrunk(
    parts: tuple[Part, ...],
    used_outside: frozenset[str],
    tight: bool,
    other_files: tuple[tuple[str, bytes], ...],
) -> dict[str, bytes]:
    """Each resulting module's .mpy. `other_files` are the rest of the build."""
    units = _units(parts, used_outside, tight)
    made = {name: compile_source(as_text(tree), "bms", False) for name, tree in units.items()}
    names = room.names_in_files([*other_files, *((".mpy", data) for data in made.values())])
    built_in = mpy.built_in_for_short(names) if tight else {}
    final = [(".mpy", mpy.rewritten(data, built_in, False)) for data in made.values()]
    spare = room.spare_names([*other_files, *final])
    for name, tree in sorted(units.items()):
        strings = [] if linker.is_borrowed(name) else _long_strings(tree, names)[:spare]
        spare -= len(strings)
        marks = _mark(strings, tree)
        made[name] = mpy.rewritten(compile_source(as_text(tree), "bms", False), built_in | marks, tight)
    return made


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
    groups = [seldom.chosen(main, group) for group in seldom.SELDOM if tight]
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
    return units


def _drop_unused_constants(unit: ast.Module) -> None:
    """Private ones, from the last up. They cost nothing, but their strings must not be pooled."""
    uses = Counter(name.id for name in nodes(unit, ast.Name))
    for node in [*filter(is_constant, unit.body)][::-1]:
        (name,) = stored(node)
        if name.startswith("_") and uses[name] == 1:
            unit.body.remove(node)
            uses.subtract(inner.id for inner in nodes(node, ast.Name))


def _long_strings(tree: ast.Module, names: frozenset[mpy.Name]) -> list[str]:
    """Those that would be objects of their own, the most wasteful first."""
    formatted = {item for node in nodes(tree, ast.JoinedStr) for item in texts(node)}
    found = {str(node.value) for node in texts(tree) if node not in formatted}
    fitting = (
        s for s in found if _ALWAYS_POOLED < len(s.encode()) <= _LONGEST_POOLED and s.encode() not in names
    )
    return sorted(fitting, key=lambda string: (len(string) % 16, string))


def _mark(strings: list[str], tree: ast.Module) -> dict[mpy.Name, mpy.Name]:
    """Put a short mark in the place of each. Returns what the marks stand for in the compiled file.

    So each becomes a name, which needs no header and no padding, and saves some 25 bytes of RAM.
    """
    marks = {string: f"\x7f~{number:04}" for number, string in enumerate(strings)}
    for node in texts(tree):
        node.value = marks.get(str(node.value), node.value)
    if marks:  # one in a constant tuple is loaded as the name only if the file has that name
        tree.body += linker.mention(map(repr, marks.values()))
    return {mark.encode(): string.encode() for string, mark in marks.items()}
