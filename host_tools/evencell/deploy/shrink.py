"""Compiles a build's modules as one program, so that each pass knows every use of a name."""

import ast
import functools

from evencell.deploy import inline, linker, room
from evencell.deploy.compiler import compile_source
from evencell.deploy.shorten import Survey
from evencell.deploy.syntax import as_text, bare, nodes, texts

Part = tuple[str, str, str]  # a module's name, its source, and the name of the module that it goes into

_ALWAYS_POOLED = 10  # the compiler makes a name of each string up to this long
_LONGEST_POOLED = 63  # its length takes one byte in a .mpy
_STRING_OBJECT = b"\x05"


@functools.cache
def shrunk(
    parts: tuple[Part, ...],
    used_outside: frozenset[str],
    public: bool,
    other_names: frozenset[bytes],
    files: int,
) -> dict[str, bytes]:
    """Each resulting module's .mpy. `other_names` and `files` tell what else is on the board."""
    trees = {name: ast.parse(bare(source)) for name, source, _ in parts}
    survey = Survey(trees, used_outside, public)
    aliases = {name: unit for name, _, unit in parts if unit != name and not linker.is_unit(unit)}
    for node in (node for tree in trees.values() for node in texts(tree)):
        node.value = aliases.get(str(node.value), node.value)
    units = {
        unit: linker.link({name: trees[name] for name, _, into in parts if into == unit})
        for unit in dict.fromkeys(unit for _, _, unit in parts)
    }
    own_globals = survey.globals_of([*units.values()], [*map(linker.is_unit, units)])
    inline.reduce([*units.values()], survey.members, own_globals)
    survey.rename([*units.values()], own_globals)
    for name in filter(linker.is_unit, units):
        linker.speed_up(units[name])

    made = {name: compile_source(as_text(tree), "bms", False) for name, tree in units.items()}
    names = other_names.union(*map(room.names_of, made.values()))
    spare = room.spare_names(len(names), files + len(units))
    for name in sorted(units.keys() - aliases.values()):
        if pooled := _long_strings(units[name], names)[:spare]:
            made[name] = _with_names_for(pooled, units[name])
            spare -= len(pooled)
    return made


def _long_strings(tree: ast.Module, names: frozenset[bytes]) -> list[str]:
    """Those that would be objects of their own, the most wasteful first."""
    formatted = {item for node in nodes(tree, ast.JoinedStr) for item in texts(node)}
    found = {str(node.value) for node in texts(tree) if node not in formatted}
    fitting = (
        s for s in found if _ALWAYS_POOLED < len(s.encode()) <= _LONGEST_POOLED and s.encode() not in names
    )
    return sorted(fitting, key=lambda string: (len(string) % 16, string))


def _with_names_for(strings: list[str], tree: ast.Module) -> bytes:
    """As a name, a string needs no header and no padding, which saves some 25 bytes of RAM.

    So the compiler is given a short mark for each, and its table of names then gets the real text.
    """
    marks = {string: f"\x7f~{number:04}" for number, string in enumerate(strings)}
    for node in texts(tree):
        node.value = marks.get(str(node.value), node.value)
    tree.body += linker.mention(map(repr, marks.values()))
    mpy = compile_source(as_text(tree), "bms", False)
    for string, mark in marks.items():
        old, new = mark.encode(), string.encode()
        mpy = mpy.replace(b"%c%b\0" % (2 * len(old), old), b"%c%b\0" % (2 * len(new), new))
        # A constant tuple has a copy, which becomes the name as it is loaded.
        mpy = mpy.replace(
            b"%b%c%b\0" % (_STRING_OBJECT, len(old), old), b"%b%c%b\0" % (_STRING_OBJECT, len(new), new)
        )
    return mpy
