"""Leaves methods that seldom run in flash, in a build that is short of room. Each call loads them."""

import ast
import copy

from evencell.deploy.syntax import classes, defined, functions, is_constant, nodes, stored, variables

# Each group becomes one file. A method is given with its class, or without for that of every class.
SELDOM = (
    ("configure",),  # at the start, and after a change of settings
    ("CurrentSensor.calibration", "Protection.clear", "Sensors.reads_open", "Console._cells"),  # commands
    ("Protection.stall_hazard", "Store._retain", "Estimator.saved"),  # around a write
)
_WORTH_MOVING = 25  # nodes; what stays behind costs about as much


def chosen(unit: ast.Module, group: tuple[str, ...]) -> list[ast.FunctionDef]:
    """Ask before the names are shortened."""
    return [
        method
        for owner in classes(unit)
        for method in functions(owner)
        if {method.name, f"{owner.name}.{method.name}"} & {*group}
    ]


def extracted(
    unit: ast.Module, methods: list[ast.FunctionDef], own: set[str], module: str
) -> ast.Module | None:
    """Move them to the module of this name, with those of the `own` functions that nothing else calls.

    What stays behind borrows that module, hands it the globals that it needs, and passes on the call.
    """
    methods = [method for method in methods if _can_move(method)]
    if not methods:
        return None
    moved = [copy.copy(method) for method in methods]
    for method in methods:
        method.body = []
    helpers: list[ast.FunctionDef] = []
    while found := _only_called_by(moved + helpers, unit, own):
        helpers += found
        unit.body = [node for node in unit.body if node not in found]

    constants = [node for node in unit.body if is_constant(node)]
    offered = {*defined(unit), *(alias.name for alias in nodes(unit, ast.alias))}
    offered -= {name for node in constants for name in stored(node)}
    needed = "".join(f"{name}, " for name in sorted(offered & {*_globals_used(moved + helpers)}))
    take = f"global {needed[:-2]}; {needed} = args" if needed else "pass"
    (getter,) = functions(ast.parse(f"def get(key, *args): {take}"))  # built-in names, which take no RAM
    for key, (method, function) in enumerate(zip(methods, moved, strict=True)):
        (stub,) = functions(ast.parse(f"def _(*args): return borrow({module!r}).get({key}, {needed})(*args)"))
        method.args, method.body = stub.args, stub.body
        function.name = "_0"
        getter.body.append(ast.If(ast.parse(f"key == {key}", mode="eval").body, [function], []))
    getter.body += ast.parse("return _0").body
    return ast.Module([*copy.deepcopy(constants), *helpers, getter], [])


def _can_move(method: ast.FunctionDef) -> bool:
    """Not one that is called with keywords, or that relies on where it stands."""
    return (
        len(nodes(method, ast.AST)) > _WORTH_MOVING
        and all(argument.arg.startswith("_") for argument in nodes(method.args, ast.arg))
        and not (method.decorator_list or nodes(method, ast.Global))
        and "super" not in _globals_used([method])
    )


def _only_called_by(callers: list[ast.FunctionDef], unit: ast.Module, own: set[str]) -> list[ast.FunctionDef]:
    staying, leaving = {name.id for name in nodes(unit, ast.Name)}, _globals_used(callers)
    return [
        function
        for function in functions(unit)
        if function.name in (own & leaving) - staying and not nodes(function, ast.Global)
    ]


def _globals_used(callers: list[ast.FunctionDef]) -> set[str]:
    return {name for f in callers for name in {node.id for node in nodes(f, ast.Name)} - variables(f)}
