"""Drops the functions that nothing calls, and puts those with one caller in the place of the call.

On a board each function costs some 45 bytes beside its work, and each call takes time. So the source can have
as many short methods as read well. Whatever is not plainly safe to move stays as it is.
"""

import ast
import copy
from collections import Counter
from collections.abc import Callable
from typing import Any

from evencell.deploy.syntax import assignment, classes, defined, functions, methods, nodes, stored, variables

# A function's key is its name; a method's has a dot before that.
Finish = Callable[[ast.expr], list[ast.stmt]]  # what takes the place of `return value`
Moves = list[tuple[ast.FunctionDef, ast.FunctionDef]]  # a function and its caller, the innermost first

_SCOPES = (
    ast.FunctionDef,
    ast.ClassDef,
    ast.Lambda,
    ast.ListComp,
    ast.SetComp,
    ast.DictComp,
    ast.GeneratorExp,
)
_YIELDS = (ast.Yield, ast.YieldFrom)
_UNMOVABLE = (*_SCOPES, *_YIELDS, ast.Global, ast.Nonlocal, ast.Import, ast.ImportFrom, ast.NamedExpr)
_PURE = ("abs", "bool", "int", "len", "max", "min")
_MOST_COPIES = 3  # of an argument such as self.pack
# A frame of over 11 words is on the heap. One that is live during a collection keeps a low gap open,
# and every later search for a block starts there.
_ON_THE_STACK = (".tick", ".tidy")
_RESULT = "_t0"


def reduce(units: list[ast.Module], own_members: set[str], own_globals: list[set[str]]) -> Moves:
    """Only the `own` names are touched: those that no code but these files can reach."""
    moves: Moves = []
    while True:
        members = Counter(f".{node.attr}" for unit in units for node in nodes(unit, ast.Attribute))
        members.update(f".{name.id}" for unit in units for name in _names_in_class_bodies(unit))
        versions = Counter(f".{method.name}" for unit in units for method in methods(unit))
        members = {key: members[key] for key in versions if key[1:] in own_members}
        uses = []
        for unit, own in zip(units, own_globals, strict=True):
            names = Counter(node.id for node in nodes(unit, ast.Name))
            uses.append(members | {name: names[name] for name in own})
        unused = [{key for key, count in counts.items() if not count} for counts in uses]
        if not sum(map(_remove, units, unused)):
            break
    for unit, counts in zip(units, uses, strict=True):
        once = {key: f for key, f in _keyed(unit) if counts.get(key) == 1 and versions[key] <= 1}
        inliner = _Inliner(once, set(defined(unit)))
        for key, function in _keyed(unit):
            if key not in _ON_THE_STACK:
                inliner.expand(function)
        _remove(unit, {key for key, _ in inliner.moved})
        moves += [(once[key], caller) for key, caller in inliner.moved]
    return moves


def _keyed(unit: ast.Module) -> list[tuple[str, ast.FunctionDef]]:
    """A function's decorator may have kept it for later, so such a one is left alone."""
    plain = [(f.name, f) for f in functions(unit) if not f.decorator_list]
    return plain + [(f".{m.name}", m) for m in methods(unit)]


def _names_in_class_bodies(unit: ast.Module) -> list[ast.Name]:
    """An assignment there can override a method, or give it a second name."""
    statements = [node for owner in classes(unit) for node in owner.body if node not in functions(owner)]
    return [name for statement in statements for name in nodes(statement, ast.Name)]


def _remove(unit: ast.Module, keys: set[str]) -> int:
    gone = {function for key, function in _keyed(unit) if key in keys}
    for owner in unit, *classes(unit):
        owner.body = [node for node in owner.body if node not in gone] or [ast.Pass()]
    return len(gone)


class _Inliner:
    def __init__(self, once: dict[str, ast.FunctionDef], global_names: set[str]) -> None:
        self.moved: list[tuple[str, ast.FunctionDef]] = []  # each key, and where it went
        self._once, self._globals = once, global_names
        self._finished: dict[ast.FunctionDef, bool] = {}

    def expand(self, function: ast.FunctionDef) -> bool:
        """Take in what it calls. False while that is under way, which only recursion can see."""
        if function not in self._finished:
            self._finished[function] = False
            # A generator's frame would keep the callee's garbage, such as a borrowed module.
            if not nodes(function, ast.Global, ast.Nonlocal, *_YIELDS):
                _Caller(self, function).generic_visit(function)
            self._finished[function] = True
        return self._finished[function]

    def callee(self, call: ast.Call, local: set[str]) -> tuple[str, ast.FunctionDef, list[ast.expr]] | None:
        """Its key, itself and its arguments, if it can move into a function that has these variables."""
        target, arguments = call.func, call.args
        if isinstance(target, ast.Attribute):
            key, arguments = f".{target.attr}", [target.value, *arguments]
            if isinstance(target.value, ast.Call) or getattr(target.value, "id", "") in self._globals:
                return None  # super(), or a class
        else:
            key = getattr(target, "id", "")
        function = self._once.get(key)
        if not function or key in local or call.keywords or not self.expand(function):
            return None
        given = function.args
        if (
            function.decorator_list
            or any((given.vararg, given.kwarg, given.kwonlyargs, given.posonlyargs))
            or len(arguments) != len(given.args)
            or any(isinstance(argument, ast.Starred) for argument in arguments)
            or len(nodes(function, *_UNMOVABLE)) > 1
            or any(handler.name for handler in nodes(function, ast.ExceptHandler))
        ):
            return None
        used = {name.id for name in nodes(function, ast.Name)}
        if key[0] == "." and getattr(arguments[0], "id", "") != "self" and given.args[0].arg not in used:
            return None  # it would run even if that is no such object
        outer = used - variables(function)
        return None if outer & {"super", *local} else (key, function, arguments)


class _Caller(ast.NodeTransformer):
    def __init__(self, inliner: _Inliner, function: ast.FunctionDef) -> None:
        self._inliner, self._function, self._local = inliner, function, variables(function)

    def visit(self, node: Any) -> Any:
        if isinstance(node, _SCOPES):
            return node
        self.generic_visit(node)
        if isinstance(node, ast.Call):
            return self._as_expression(node) or node
        if isinstance(node, ast.Expr | ast.Assign | ast.Return | ast.If):
            return self._as_statements(node) or node
        return node

    def _is_fixed(self, argument: ast.expr) -> bool:
        """Whether it is the same all through the call."""
        return isinstance(argument, ast.Constant) or getattr(argument, "id", "") in self._local

    def _as_expression(self, call: ast.Call) -> ast.expr | None:
        """For a function that is a single `return`."""
        if not (found := self._inliner.callee(call, self._local)):
            return None
        key, function, arguments = found
        first = function.body[0]
        if not (isinstance(first, ast.Return) and first.value):
            return None
        values = {name.arg: value for name, value in zip(function.args.args, arguments, strict=True)}
        uses = Counter(name.id for name in nodes(first, ast.Name))
        pure = all(getattr(inner.func, "id", "") in _PURE for inner in nodes(first, ast.Call))
        for name, value in values.items():
            if not (self._is_fixed(value) or (pure and _is_path(value) and uses[name] <= _MOST_COPIES)):
                return None
        self._inliner.moved.append((key, self._function))
        return _Substitution(values).visit(first.value)

    def _as_statements(self, statement: ast.Expr | ast.Assign | ast.Return | ast.If) -> list[ast.stmt] | None:
        """For a call that is the first thing that the statement does.

        The callee's variables become _t0, _t1..., which the next callee uses again.
        """
        holder, call = _first_evaluated(statement)
        if not (isinstance(call, ast.Call) and (found := self._inliner.callee(call, self._local))):
            return None
        key, function, arguments = found
        changing, values, before = stored(function), {}, []
        temporaries = (ast.Name(f"_t{number}", ast.Load()) for number in range(len(variables(function))))
        for name, value in zip(function.args.args, arguments, strict=True):
            if self._is_fixed(value) and name.arg not in changing:
                values[name.arg] = value
            else:
                values[name.arg] = temporary = next(temporaries)
                before.append(assignment([ast.Name(temporary.id, ast.Store())], value))
        values |= {name: next(temporaries) for name in dict.fromkeys(changing) if name not in values}
        body = [_Substitution(values).visit(part) for part in copy.deepcopy(function.body)]
        if (replacement := _in_place_of(statement, holder, call, body)) is None:
            return None
        self._inliner.moved.append((key, self._function))
        return before + replacement or [ast.Pass()]


def _in_place_of(
    statement: ast.stmt, holder: Any, call: ast.Call, body: list[ast.stmt]
) -> list[ast.stmt] | None:
    if holder is statement and isinstance(statement, ast.Return):
        return body if _ends(body) else [*body, ast.Return(None)]
    if holder is statement and isinstance(statement, ast.Expr):
        return _without_returns(body, lambda value: [ast.Expr(value)] if nodes(value, ast.Call) else [])
    if holder is statement and isinstance(statement, ast.Assign):
        return _without_returns(body, lambda value: [assignment(copy.deepcopy(statement.targets), value)])
    before = _without_returns(body, lambda value: [assignment([ast.Name(_RESULT, ast.Store())], value)])
    if before is None:
        return None
    result = ast.Name(_RESULT, ast.Load())
    if isinstance(holder, ast.BoolOp):
        holder.values[0] = result
    else:
        setattr(holder, next(field for field, value in ast.iter_fields(holder) if value is call), result)
    return [*before, statement]


def _without_returns(body: list[ast.stmt], finish: Finish) -> list[ast.stmt] | None:
    """What follows an early `return` goes into an `else`. None if that is not enough."""
    for at, statement in enumerate(body):
        if isinstance(statement, ast.Return):
            return body[:at] + finish(statement.value or ast.Constant(None))
        if nodes(statement, ast.Return):
            rest = body[at + 1 :]
            if not isinstance(statement, ast.If) or (
                rest and not (_ends(statement.body) or _ends(statement.orelse))
            ):
                return None
            yes, no = (
                _without_returns(branch if _ends(branch) else branch + rest, finish)
                for branch in (statement.body, statement.orelse)
            )
            if yes is None or no is None:
                return None
            test = statement.test if yes else ast.UnaryOp(ast.Not(), statement.test)
            return [*body[:at], ast.If(test, yes or no or [ast.Pass()], no if yes else [])]
    return body if _ends(body) else body + finish(ast.Constant(None))


def _ends(body: list[ast.stmt]) -> bool:
    """Whether nothing can run after it."""
    last = body[-1] if body else None
    return isinstance(last, ast.Return | ast.Raise) or (
        isinstance(last, ast.If) and _ends(last.body) and _ends(last.orelse)
    )


def _first_evaluated(statement: Any) -> tuple[Any, Any]:
    """The expression with which a statement begins, after the node that holds it."""
    holder, node = statement, statement.test if isinstance(statement, ast.If) else statement.value
    while True:
        match node:
            case (
                ast.UnaryOp(operand=first)
                | ast.BinOp(left=first)
                | ast.Compare(left=first)
                | ast.IfExp(test=first)
                | ast.BoolOp(values=[first, *_])
            ):
                holder, node = node, first
            case _:
                return holder, node


def _is_path(value: ast.expr) -> bool:
    return isinstance(value, ast.Name) or (isinstance(value, ast.Attribute) and _is_path(value.value))


class _Substitution(ast.NodeTransformer):
    def __init__(self, values: dict[str, Any]) -> None:
        self._values = values

    def visit_Name(self, node: ast.Name) -> ast.AST:
        value = self._values.get(node.id, node)
        return ast.Name(value.id, node.ctx) if isinstance(value, ast.Name) else copy.deepcopy(value)
