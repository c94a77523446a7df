"""Refuses, with its line, the code whose meaning the rewriting cannot be shown to keep."""

import ast
import builtins
import re
import symtable
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NoReturn

from evencell.config.rule import Rule
from evencell.deploy import modules
from evencell.deploy.syntax import as_text, bare_tree, classes, defined, functions, nodes, stored, variables
from evencell.errors import InputError

Hazard = tuple[Any, str]  # a node, and what is wrong with it

_BY_NAME = {"getattr", "setattr", "hasattr", "delattr"}
_SEES_NAMES = {"__import__", "compile", "dir", "eval", "exec", "globals", "locals", "vars"}
_SHOWS_NAMES = {"__dict__", "__globals__", "__module__", "__name__", "__qualname__", "modules"}
_PLAIN_STATEMENTS = (
    ast.Import,
    ast.ImportFrom,
    ast.FunctionDef,
    ast.ClassDef,
    ast.Assign,
    ast.Expr,
    ast.Delete,
    ast.Pass,
)
_PLAIN_DECORATORS = {"classmethod", "property", "staticmethod"}
_GIVEN_BY_THE_BUILD = re.compile(r"_t?\d+")

# The firmware's own look-ups by a computed name. Each was read, and is given only names that are kept:
# those that some string spells out, whole or after "_", a borrowed module's functions, parts and modules.
_REVIEWED = {
    "bms.charging.cccv": ["getattr(self, '_' + self.state)"],
    "bms.charging.pfc": ["getattr(self, '_' + self.state)"],
    "bms.console.commands": ["getattr(borrow(module), 'do_' + self._command)"],
    "bms.console.reports": ["getattr(self._pack, name)"],
    "bms.console.setting_commands": [
        "getattr(owner, name)",
        "setattr(owner, name, value)",
        "setattr(owner, name, given)",
    ],
    "bms.memory": [
        "__import__(name)",
        "getattr(module_named(module), name)",
        "sys.modules",
        "delattr(sys.modules[package], leaf)",
    ],
    "bms.ports": ["getattr(Pin.cpu, name)", "__import__('bms.ports.' + name)", "sys.modules"],
    "bms.protection.judge": ["getattr(pack, reading)"],
    "bms.protection.limits": ["getattr(pack, limit.reading)", "getattr(settings, setting)"],
    "bms.set_up_code": [
        "sys.modules",
        "module.__dict__",
        "owner.__dict__",
        "value.__name__",
        "delattr(owner, name)",
    ],
    "bms.settings": [
        "self.__dict__",
        "getattr(self.table(), name)",
        "setattr(self, name, value)",
        "setattr(self, name, table.resolved(name, default))",
    ],
    "bms.settings_table": [
        "getattr(settings, name)",
        "getattr(settings, lower)",
        "getattr(settings, higher)",
    ],
    "bms.storage.corrected_settings": ["getattr(settings, name)"],
    "bms.storage.saved_settings": ["getattr(settings, name)"],
    "bms.storage.store": ["getattr(settings, name)"],
}


class Misfit(InputError):
    """A build that this board cannot take, and a roomier one may."""


def refuse(path: Path, node: Any, why: str) -> NoReturn:
    raise Misfit(f"{path}, line {node.lineno}: {why}, so the code cannot be rewritten for a small board")


def check_module(name: str, path: Path, tree: ast.Module, is_joined: bool) -> None:
    """Of the firmware's own."""
    looks = [
        hazard for hazard in _looks_at_names(tree) if ast.unparse(hazard[0]) not in _REVIEWED.get(name, ())
    ]
    _refuse_first(
        path, [*looks, *_changes_modules(tree), *_odd_shapes(tree), *(_joining(tree) if is_joined else ())]
    )


def names_within_reach(rule: Rule, selection: modules.Selection) -> frozenset[str]:
    """Checks a user's rule. Returns the names to leave alone because it may compute them.

    That is enough for the objects whose class is known: the pack, the settings and the controller itself.
    """
    tree, reached, hazards = bare_tree(rule.source), set(), []
    for node, why in _looks_at_names(tree):
        by_name = isinstance(node, ast.Call) and getattr(node.func, "id", "") in _BY_NAME and node.args
        owner = _known_class(node.args[0], tree) if by_name else ""
        reached.add(owner)
        hazards += [(node, why)] * (not owner)
    _refuse_first(rule.path, [*hazards, *_changes_modules(tree), *_taken_names(tree)])
    owners = [
        owner
        for text in selection.texts.values()
        for owner in classes(bare_tree(text))
        if owner.name in reached
    ]
    if "Balancer" in reached:
        owners += [
            owner
            for text in selection.texts.values()
            for owner in classes(bare_tree(text))
            if owner.name == "Controller"
        ]
    return frozenset(
        {node.attr for owner in owners for node in nodes(owner, ast.Attribute)}
        | {method.name for owner in owners for method in functions(owner)}
    )


def _known_class(owner: ast.expr, tree: ast.Module) -> str:
    """By the names that the hooks' parameters have, if the rule gives those to nothing else."""
    text = ast.unparse(owner)
    known = {"pack": "Pack", "settings": "Settings", "self._s": "Settings", "self": "Balancer"}
    return "" if text in stored(tree) else known.get(text, "")


def _refuse_first(path: Path, hazards: list[Hazard]) -> None:
    if hazards:
        refuse(path, *min(hazards, key=lambda hazard: hazard[0].lineno))


def _looks_at_names(tree: ast.Module) -> Iterator[Hazard]:
    """The names that code sees at run time are the short ones."""
    calls = {call.func: call for call in nodes(tree, ast.Call)}
    for node in nodes(tree, ast.Name):
        call = calls.get(node)
        given = [getattr(argument, "value", None) for argument in call.args] if call else []
        if node.id in _BY_NAME and not (len(given) > 1 and isinstance(given[1], str)):
            yield call or node, f"{node.id} is given a name that is not written out"
        elif (
            node.id == "__import__" and given and isinstance(given[0], str) and not modules.is_ours(given[0])
        ):
            continue
        elif node.id in _SEES_NAMES and node.id not in stored(tree):
            yield call or node, f"{node.id} depends on the code's names"
    for node in nodes(tree, ast.Attribute):
        if node.attr in _SHOWS_NAMES and (node.attr != "modules" or ast.unparse(node.value) == "sys"):
            yield node, f"{node.attr} depends on the code's names"


def _changes_modules(tree: ast.Module) -> Iterator[Hazard]:
    """Joined modules share one set of globals, and what `import` gives only passes on their public names."""
    for node, module, name in modules.uses_of_modules(tree):
        if not modules.is_ours(module):
            continue
        if not name:
            yield node, f"the module {module} is used as a value"
        elif not isinstance(getattr(node, "ctx", ast.Load()), ast.Load):
            yield node, f"{module}.{name} is changed from outside"
        elif name.startswith(("_", "*")):
            yield node, f"{name} is taken from {module}, but is no public name there"


def _taken_names(tree: ast.Module) -> Iterator[Hazard]:
    """A compiled file has one table for its names and its short strings."""
    for node in nodes(tree, ast.Name, ast.Attribute, ast.arg, ast.FunctionDef, ast.ClassDef, ast.Constant):
        fields = (field for field in ("id", "attr", "arg", "name", "value") if hasattr(node, field))
        name = getattr(node, next(fields))
        name = name.decode("latin-1") if isinstance(name, bytes) else str(name)
        if _GIVEN_BY_THE_BUILD.fullmatch(name):
            yield node, f"{name} is among the short names that the build gives"


def _odd_shapes(tree: ast.Module) -> Iterator[Hazard]:
    """The passes look for definitions only at the top of a module, and of its classes."""
    yield from _taken_names(tree)
    plain = {statement for owner in (tree, *classes(tree)) for statement in owner.body}
    for node in plain:
        defines_nothing = isinstance(node, ast.AugAssign) and not stored(node)
        if not (isinstance(node, _PLAIN_STATEMENTS) or defines_nothing):
            yield node, "this kind of statement stands outside any function"
    for node in nodes(tree, ast.ClassDef, ast.AsyncFunctionDef):
        if node not in classes(tree):
            yield node, f"{node.name} is a nested class or a coroutine"
    for function in nodes(tree, ast.FunctionDef):
        for decorator in function.decorator_list if function not in tree.body else ():
            if ast.unparse(decorator) not in _PLAIN_DECORATORS:
                yield decorator, "a method's decorator may depend on its name"
        hidden = {
            node.name for node in nodes(function, ast.FunctionDef, ast.ExceptHandler) if node is not function
        }
        for name in hidden & {*defined(tree), *(argument.arg for argument in nodes(function, ast.arg))}:
            yield function, f"{name} hides another variable of that name"


def _joining(tree: ast.Module) -> Iterator[Hazard]:
    for node in nodes(tree, ast.Global):
        yield node, "another module would see this variable change"
    imported = {alias.name.partition(".")[0] for alias in nodes(tree, ast.alias)}
    private = {name for name in defined(tree) if name.startswith("_")}
    for function in nodes(tree, ast.FunctionDef):
        for name in variables(function) & private:
            yield function, f"{name} hides another variable of that name"
    unknown = _globals_used(symtable.symtable(as_text(tree), "", "exec")) - {
        *defined(tree),
        *imported,
        *dir(builtins),
        "const",
    }
    for node in nodes(tree, ast.Name):
        if node.id in unknown:
            yield node, f"{node.id} is not defined in this module"


def _globals_used(table: symtable.SymbolTable) -> set[str]:
    own = {symbol.get_name() for symbol in table.get_symbols() if symbol.is_global()}
    return own.union(*map(_globals_used, table.get_children()))
