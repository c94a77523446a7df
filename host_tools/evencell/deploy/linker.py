"""Joins modules that stay in RAM into one.

On a board each module costs a table of names, a dictionary of globals and its path, some 300 bytes in all.
A stand-in under each module's own name passes on whatever is imported from it.
"""

import ast
import builtins
from collections import Counter
from collections.abc import Iterator

from evencell.deploy.shorten import as_text
from evencell.errors import EvencellError

_ONE_BYTE_NAMES = 126  # bytecode refers to the first names of a file in one byte, and to the rest in two
_WITH_THE_APP = ("ports", "storage")
_BUSY_BUILT_INS = ("abs", "getattr", "int", "isinstance", "len", "max", "min", "range")


def unit_of(module: str, all_in_one: bool) -> str:
    """The name of what a module is joined into: one for each package, unless RAM matters more than time.

    A single one saves another 2 kB, but overflows the collector's stack, which doubles a collection's time.
    """
    _, package, *inside = module.split(".")
    return "bms.linked" if all_in_one or not inside or package in _WITH_THE_APP else f"bms.linked_{package}"


def stand_in(first: list[str], linked: str) -> str:
    """`first` are modules to import while the heap is still empty."""
    imports = "".join(f"    __import__({name!r})\n" for name in [*first, linked])
    return (
        f"def __getattr__(name):\n{imports}    return getattr(__import__('sys').modules[{linked!r}], name)\n"
    )


def link(sources: dict[str, str]) -> str:
    """The joined source. `sources` are by module name, each after those that it imports."""
    body: list[ast.stmt] = []
    owners: dict[str, str] = {}
    for module, source in sources.items():
        tree = ast.parse(source)
        renamed = {}
        for name in _defined(tree):
            if name in owners and not name.startswith("_"):
                raise EvencellError(f"{module} and {owners[name]} both define {name}; rename one")
            renamed[name] = f"{name}_{len(body)}" if name in owners else name
        owners |= dict.fromkeys(renamed.values(), module)
        body += _Joiner(renamed, set(sources)).visit(tree).body
    joined = ast.Module(body, [])
    commonest = _commonest(joined)
    # A built-in is found only after a search of all the globals, so the busy ones become globals too.
    copies = "".join(f"{name} = {name}\n" for name in commonest if name in _BUSY_BUILT_INS)
    return f"if not __name__:\n    __name__.{'.'.join(commonest)}\n{copies}{as_text(joined)}"


def _defined(tree: ast.Module) -> Iterator[str]:
    for node in tree.body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Assign):
            stored = (name for target in node.targets for name in ast.walk(target))
            yield from (name.id for name in stored if isinstance(name, ast.Name))


class _Joiner(ast.NodeTransformer):
    """Makes one module's code refer to its own names, and the other linked modules', as plain globals."""

    def __init__(self, renamed: dict[str, str], linked: set[str]) -> None:
        self._renamed, self._linked = renamed, linked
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

    def visit_If(self, node: ast.If) -> ast.AST | None:
        return None if ast.unparse(node.test) == "_TYPES" else self.generic_visit(node)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if isinstance(node.value, ast.Name) and node.value.id in self._modules:
            return ast.Name(node.attr, node.ctx)
        return self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.Name:
        node.id = self._renamed.get(node.id, node.id)
        return node


def _commonest(tree: ast.Module) -> list[str]:
    """Mentioning them first, in code that never runs, gives them the short numbers."""
    constants = {name for name in _defined(tree) if name.isupper()}
    globals_ = {*vars(builtins), *_defined(tree)} - constants - {"True", "False", "None"}
    uses: Counter[str] = Counter()
    for function in (node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)):
        uses.update(arg.arg for arg in function.args.args)
        for node in (node for statement in function.body for node in ast.walk(statement)):
            if isinstance(node, ast.Attribute):
                uses[node.attr] += 1
            elif isinstance(node, ast.Name) and node.id in globals_:
                uses[node.id] += 1
    return [name for name, _ in uses.most_common(_ONE_BYTE_NAMES)]
