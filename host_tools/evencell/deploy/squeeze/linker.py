"""Joins modules that stay in RAM into one.

On a board each module costs a table of names, a dictionary of globals and its path, some 300 bytes in all.
A stand-in under each module's own name passes on whatever is imported from it.
"""

import ast
import builtins
import keyword
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

from evencell.deploy import modules
from evencell.deploy.squeeze.hazards import refuse
from evencell.deploy.syntax import defined, is_constant, nodes, stored, variables

MAIN = "bms.linked"
_ONE_BYTE_NAMES = 126  # bytecode refers to the first names of a file in one byte, and to the rest in two
_BUSY_BUILT_INS = ("abs", "getattr", "int", "isinstance", "len", "max", "min", "range")


def borrowed_name(number: int) -> str:
    """A short one, because a module's name and path stay in RAM once it has been loaded."""
    return f"bms._{number}"


def is_borrowed(module: str) -> bool:
    return module.startswith("bms._")


def stand_in(first: list[str], linked: str) -> str:
    """`first` are modules to import while the heap is still empty."""
    imports = "".join(f"    __import__({name!r})\n" for name in [*first, linked])
    return (
        f"def __getattr__(name):\n{imports}    return getattr(__import__('sys').modules[{linked!r}], name)\n"
    )


def link(trees: dict[str, ast.Module]) -> ast.Module:
    """`trees` are by module name, each after those that it imports.

    Constants come first, because the compiler knows one only from there on and code may yet be moved.
    """
    body: list[ast.stmt] = []
    owners: dict[str, str] = {}
    if len(trees) > 1:
        _refuse_clashes(trees)
    for module, tree in trees.items():
        renamed = {}
        for name in defined(tree):
            renamed[name] = f"{name}_{len(body)}" if name in owners else name
        owners |= dict.fromkeys(renamed.values(), module)
        body += _Joiner(module, renamed, set(trees)).visit(tree).body
    once: dict[object, ast.stmt] = {}
    for node in body:
        once.setdefault(ast.dump(node) if isinstance(node, ast.Import | ast.ImportFrom) else node, node)
    return ast.Module(sorted(once.values(), key=lambda node: not is_constant(node)), [])


def _refuse_clashes(trees: dict[str, ast.Module]) -> None:
    """Once joined, a public name must still mean one thing, wherever it is used."""
    meanings = dict.fromkeys(vars(builtins), "Python")
    for module, tree in trees.items():
        for node in tree.body:
            origins = {name: module for name in defined(ast.Module([node], [])) if not name.startswith("_")}
            for alias in node.names if isinstance(node, ast.Import | ast.ImportFrom) else ():
                origin = getattr(node, "module", "") or alias.name
                if origin not in trees and f"{origin}.{alias.name}" not in trees:
                    origins[alias.name] = origin
            for name, origin in origins.items():
                if meanings.setdefault(name, origin) != origin:
                    refuse(_path_of(module), node, f"{origin} and {meanings[name]} both define {name}")
        for alias in nodes(tree, ast.alias):
            if alias.asname:
                refuse(_path_of(module), alias, f"{module} imports {alias.name} under another name")


def _path_of(module: str) -> Path:
    return modules.source_of(module) or Path(module)


def speed_up(unit: ast.Module) -> None:
    """Mention the commonest names first, which gives them the short numbers.

    A built-in is found only after a search of all the globals, so the busy ones become globals too.
    """
    commonest = _commonest(unit)
    copies = "".join(f"{name} = {name}\n" for name in commonest if name in _BUSY_BUILT_INS)
    unit.body[:0] = ast.parse(mention(f"().{name}" for name in commonest) + copies).body


def mention(expressions: Iterable[str]) -> str:
    """The compiler numbers the names in code that cannot be reached, but leaves that code out."""
    return f"while True:\n    break\n    [{', '.join(expressions)}]\n"


class _Joiner(ast.NodeTransformer):
    """Makes one module's code refer to its own names, and the other linked modules', as plain globals."""

    def __init__(self, module: str, renamed: dict[str, str], linked: set[str]) -> None:
        self._module, self._renamed, self._linked = module, renamed, linked
        self._modules: set[str] = set()  # the linked ones that this one imports whole

    def visit_Module(self, node: ast.Module) -> ast.Module:
        for statement in node.body:
            if isinstance(statement, ast.FunctionDef | ast.ClassDef):
                statement.name = self._renamed[statement.name]
        self.generic_visit(node)
        return node

    def visit_ImportFrom(self, node: ast.ImportFrom) -> ast.ImportFrom | None:
        whole = [alias for alias in node.names if f"{node.module}.{alias.name}" in self._linked]
        self._modules |= {alias.name for alias in whole}
        node.names = [alias for alias in node.names if alias not in whole and node.module not in self._linked]
        return node if node.names else None

    def visit_FunctionDef(self, node: ast.FunctionDef) -> ast.AST:
        """A variable must not hide the global that `module.name` is about to become."""
        reached = {a.attr for a in nodes(node, ast.Attribute) if getattr(a.value, "id", "") in self._modules}
        for name in reached and reached & variables(node):
            refuse(
                _path_of(self._module), node, f"in {node.name}, the variable {name} hides a joined module's"
            )
        return self.generic_visit(node)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if isinstance(node.value, ast.Name) and node.value.id in self._modules:
            return ast.Name(node.attr, node.ctx)
        return self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.Name:
        node.id = self._renamed.get(node.id, node.id)
        return node


def _commonest(tree: ast.Module) -> list[str]:
    constants = {name for node in tree.body if is_constant(node) for name in stored(node)}
    imported = {alias.name for alias in nodes(tree, ast.alias)}
    globals_ = {*vars(builtins), *defined(tree), *imported} - constants
    uses: Counter[str] = Counter()
    for node in nodes(tree, ast.AST):
        match node:
            case ast.Attribute(attr=name) | ast.arg(arg=name) | ast.keyword(arg=str(name)):
                uses[name] += 1
            case ast.FunctionDef(name=name):
                uses[name] += 2
            case ast.Name(id=name) if name in globals_:
                uses[name] += 1
            case ast.Constant(value=str(name)) if name.isidentifier() and not keyword.iskeyword(name):
                uses[name] += 1
    return [name for name, _ in uses.most_common(_ONE_BYTE_NAMES)]
