"""What the build's looks at a syntax tree share."""

import ast
import functools
from typing import Any

_PLAIN_FIELDS = {"arg", "attr", "ctx", "id", "kind", "name", "op", "ops", "type_comment", "type_params"}


def nodes(tree: ast.AST, *kinds: type) -> list[Any]:
    """As `ast.walk` gives them, but several times faster: a build walks often."""
    found: list[Any] = [tree]
    for node in found:
        for field in _branches(type(node)):
            value = getattr(node, field, None)
            if isinstance(value, list):
                found += value
            elif value:
                found.append(value)
    return [node for node in found if isinstance(node, kinds)]


@functools.cache
def _branches(kind: type) -> list[str]:
    fields = () if kind is ast.Constant else getattr(kind, "_fields", ())
    return [field for field in fields if field not in _PLAIN_FIELDS]


def classes(tree: ast.Module) -> list[ast.ClassDef]:
    return [node for node in tree.body if isinstance(node, ast.ClassDef)]


def functions(owner: ast.Module | ast.ClassDef) -> list[ast.FunctionDef]:
    return [node for node in owner.body if isinstance(node, ast.FunctionDef)]


def methods(tree: ast.Module) -> list[ast.FunctionDef]:
    return [method for owner in classes(tree) for method in functions(owner)]


def stored(node: ast.AST) -> list[str]:
    return [name.id for name in nodes(node, ast.Name) if not isinstance(name.ctx, ast.Load)]


def variables(function: ast.FunctionDef) -> set[str]:
    caught = {handler.name for handler in nodes(function, ast.ExceptHandler) if handler.name}
    return {argument.arg for argument in nodes(function, ast.arg)} | {*stored(function), *caught}


def defined(tree: ast.Module) -> list[str]:
    """Its top-level names, other than those that it imports."""
    found = []
    for node in tree.body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            found.append(node.name)
        elif isinstance(node, ast.Assign):
            found += [name for target in node.targets for name in stored(target)]
    return list(dict.fromkeys(found))


def texts(tree: ast.AST) -> list[ast.Constant]:
    return [node for node in nodes(tree, ast.Constant) if isinstance(node.value, str)]


def is_constant(statement: ast.stmt) -> bool:
    """Whether it is `NAME = const(...)`."""
    value = statement.value if isinstance(statement, ast.Assign) else None
    return isinstance(value, ast.Call) and isinstance(value.func, ast.Name) and value.func.id == "const"


def as_text(tree: ast.Module) -> str:
    """`ast.unparse` puts brackets into `a, b = c, d`, and MicroPython then allocates a tuple for it."""
    swaps = [
        (node, node.value)
        for node in nodes(tree, ast.Assign)
        if isinstance(node.targets[0], ast.Tuple) and isinstance(node.value, ast.Tuple)
    ]
    for node, value in swaps:
        node.value = ast.Name(ast.unparse(value)[1:-1])
    text = ast.unparse(tree)
    for node, value in swaps:
        node.value = value
    return text


def assignment(targets: list[ast.expr], value: ast.expr) -> ast.Assign:
    return ast.Assign(targets, value, lineno=0)


@functools.cache
def bare(source: str) -> str:
    """Without what only people and type checkers read. The compiler knows `const` without its import."""
    return as_text(bare_tree(source))


def bare_tree(source: str) -> ast.Module:
    """The same, with the source's own line numbers."""
    return _Bare().visit(ast.parse(source))


class _Bare(ast.NodeTransformer):
    def generic_visit(self, node: Any) -> Any:
        super().generic_visit(node)
        if isinstance(node, ast.stmt) and getattr(node, "body", None) == []:
            node.body = [ast.Pass()]  # pyright: ignore[reportAttributeAccessIssue]
        return node

    def visit_FunctionDef(self, node: ast.FunctionDef) -> ast.AST:
        if any(ast.unparse(decorator) == "micropython.viper" for decorator in node.decorator_list):
            node.body = [part for part in node.body if not isinstance(part, ast.Expr) or self.visit(part)]
            return node  # its annotations count
        node.returns = None
        return self.generic_visit(node)

    def visit_arg(self, node: ast.arg) -> ast.AST:
        return ast.copy_location(ast.arg(node.arg), node)

    def visit_AnnAssign(self, node: ast.AnnAssign) -> ast.AST | None:
        return node.value and ast.copy_location(assignment([node.target], node.value), node)

    def visit_Expr(self, node: ast.Expr) -> ast.AST | None:
        return None if isinstance(node.value, ast.Constant) else node

    def visit_If(self, node: ast.If) -> ast.AST | list[ast.stmt]:
        self.generic_visit(node)
        return node.orelse if getattr(node.test, "id", "") == "TYPE_CHECKING" else node

    def visit_Assign(self, node: ast.Assign) -> ast.AST | None:
        return None if getattr(node.targets[0], "id", "") == "TYPE_CHECKING" else node

    def visit_ImportFrom(self, node: ast.ImportFrom) -> ast.AST | None:
        node.names = [alias for alias in node.names if (node.module, alias.name) != ("micropython", "const")]
        return node if node.names else None
