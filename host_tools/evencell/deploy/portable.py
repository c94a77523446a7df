"""Finds what a user's rule can do under CPython but not on a board, before that stops the firmware."""

import ast
import builtins
from collections.abc import Iterator

from evencell.config.rule import Rule
from evencell.deploy import modules
from evencell.deploy.syntax import is_constant, nodes, stored
from evencell.errors import InputError

# What stock MicroPython 1.25 has on every built-in board.
_NAMES = {
    "array": "array",
    "binascii": "a2b_base64 b2a_base64 crc32 hexlify unhexlify",
    "collections": "OrderedDict deque namedtuple",
    "io": "BytesIO IOBase StringIO open",
    "json": "dump dumps load loads",
    "math": "acos acosh asin asinh atan atan2 atanh ceil copysign cos cosh degrees e erf erfc exp expm1 fabs"
    " factorial floor fmod frexp gamma inf isclose isfinite isinf isnan ldexp lgamma log log10 log2 modf"
    " nan pi pow radians sin sinh sqrt tan tanh tau trunc",
    "struct": "calcsize pack pack_into unpack unpack_from",
}
_OTHER_MODULES = (
    "asyncio builtins cmath config deflate errno framebuf gc hashlib heapq machine micropython os"
    " platform random re select sys time uctypes vfs pyb rp2 stm"
)
_MISSING_FUNCTIONS = "aiter anext ascii breakpoint exit format quit vars"
_EXCEPTIONS = (
    "ArithmeticError AssertionError AttributeError BaseException EOFError Exception GeneratorExit ImportError"
    " IndentationError IndexError KeyError KeyboardInterrupt LookupError MemoryError NameError"
    " NotImplementedError OSError OverflowError RuntimeError StopAsyncIteration StopIteration SyntaxError"
    " SystemExit TypeError UnicodeError ValueError ZeroDivisionError"
)


def check(rule: Rule, tree: ast.Module) -> None:
    """`tree` is the rule without what only type checkers read."""
    for line, cause in sorted(_mistakes(tree))[:1]:
        raise InputError(f"{rule.path}, line {line}: {cause}")


def _mistakes(tree: ast.Module) -> Iterator[tuple[int, str]]:
    for node in nodes(tree, ast.Import, ast.ImportFrom):
        for module in (
            [node.module or "."] if isinstance(node, ast.ImportFrom) else [a.name for a in node.names]
        ):
            if not (modules.is_ours(module) or module in _NAMES or module in _OTHER_MODULES.split()):
                yield node.lineno, f"MicroPython has no module {module}"
    for node, module, name in modules.uses_of_modules(tree):
        if name not in ("", "*") and module in _NAMES and name not in _NAMES[module].split():
            yield node.lineno, f"MicroPython's {module} has no {name}"
        elif name.startswith("_") and name in _constants(module):
            yield node.lineno, f"a board keeps no private constant such as {name}; write its value instead"
    own = {*stored(tree), *(node.arg for node in nodes(tree, ast.arg))}
    own |= {node.name for node in nodes(tree, ast.FunctionDef, ast.ClassDef)}
    for node in nodes(tree, ast.Name):
        if node.id not in own and _is_missing(node.id):
            yield node.lineno, f"MicroPython has no {node.id}"


def _constants(module: str) -> list[str]:
    source = modules.source_of(module)
    body = ast.parse(modules.text_of(source)).body if source else []
    return [name for node in body if is_constant(node) for name in stored(node)]


def _is_missing(name: str) -> bool:
    value = getattr(builtins, name, None)
    if isinstance(value, type) and issubclass(value, BaseException):
        return name not in _EXCEPTIONS.split()
    return name in _MISSING_FUNCTIONS.split()
