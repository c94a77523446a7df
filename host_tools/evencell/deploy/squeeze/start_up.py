"""Refuses calls from the loop of the code that `bms.set_up_code` frees once the firmware has started."""

import ast
import functools
from collections.abc import Collection
from typing import Any

from evencell.deploy import modules
from evencell.deploy.squeeze import hazards, linker
from evencell.deploy.squeeze.shrink import Part
from evencell.deploy.syntax import (
    bare_tree,
    classes,
    functions,
    is_constant,
    methods,
    nodes,
    stored,
    variables,
)

_NESTED = (ast.FunctionDef, ast.Lambda)


@functools.cache
def check(parts: tuple[Part, ...]) -> None:
    trees, lists = {part: bare_tree(part.source) for part in parts}, _lists()
    staying = [part for part in parts if not linker.is_borrowed(part.unit)]  # the others are loaded afresh
    every = [function for tree in trees.values() for function in (*functions(tree), *methods(tree))]
    freed = {*lists["_ONLY_AT_START"], *(f.name for f in every if f.name.startswith("_set_up"))}
    early = _only_called_from(freed, every, trees.values())
    freed |= {owner.name for part in staying for owner in classes(trees[part])} - {*lists["_MADE_LATER"]}
    for part, tree in trees.items():
        for function in *functions(tree), *methods(tree):
            for call in _calls_that_may_come_later(function, function.name in early):
                name = _name_of(call.func)
                if name in freed and getattr(call.func, "id", "") not in variables(function):
                    hazards.refuse(part.path, call, f"{name} may be called after set_up_code.py has freed it")


def _lists() -> dict[str, Any]:
    source = modules.source_of("bms.set_up_code")
    assert source
    body: Any = bare_tree(modules.text_of(source)).body
    return {stored(node)[0]: ast.literal_eval(node.value.args[0]) for node in body if is_constant(node)}


def _name_of(node: ast.expr) -> str:
    return getattr(node, "attr", None) or getattr(node, "id", "")


def _calls_that_may_come_later(function: ast.FunctionDef, is_early: bool) -> list[ast.Call]:
    scopes = nodes(function, *_NESTED)[1:] if is_early else [function]
    return [call for scope in scopes for call in nodes(scope, ast.Call)]


def _only_called_from(
    names: set[str], every: list[ast.FunctionDef], trees: Collection[ast.Module]
) -> set[str]:
    """These names, and those of the functions whose every mention is a call in one of them."""
    mentions: dict[str, set[ast.expr]] = {}
    for node in (node for tree in trees for node in nodes(tree, ast.Name, ast.Attribute)):
        mentions.setdefault(_name_of(node), set()).add(node)
    while True:
        calls = {
            call.func
            for function in every
            if function.name in names
            for call in {*nodes(function, ast.Call)} - {*_calls_that_may_come_later(function, True)}
        }
        more = {f.name for f in every if f.name in mentions and mentions[f.name] <= calls} - names
        if not more:
            return names
        names = names | more
