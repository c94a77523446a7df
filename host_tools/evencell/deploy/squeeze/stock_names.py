"""Names that every STM32 image has in its flash. They take no RAM, so they replace a build's short ones.

They are those of built-in functions, of `math` and `errno`, and of pins. None is an attribute of any object
that the firmware handles. If an image lacks one, that costs a few bytes and changes nothing else.
"""

import functools

from evencell.deploy.compiler import compile_source
from evencell.deploy.squeeze import mpy

_TEXT = """
e id bin chr dir hex oct ord pow zip eval exec hash help iter slice divmod filter locals object compile
complex globals callable execfile property frozenset issubclass classmethod staticmethod pi cos erf inf nan
sin tan tau acos asin atan ceil cosh erfc fabs fmod log2 modf sinh tanh acosh asinh atan2 atanh expm1 floor
frexp gamma isinf isnan ldexp log10 trunc lgamma degrees isclose radians copysign isfinite factorial EIO
EBADF EPERM EACCES EAGAIN EEXIST EINVAL EISDIR ENODEV ENOENT ENOMEM ENOBUFS EALREADY ENOTCONN ETIMEDOUT
Ellipsis EOFError KeyError NameError TypeError IndexError SystemExit LookupError SyntaxError RuntimeError
UnicodeError GeneratorExit OverflowError ArithmeticError AssertionError AttributeError ZeroDivisionError
"""
_WORDS = [*(f"{port}{number}" for port in "ABC" for number in range(16)), *_TEXT.split()]


@functools.cache
def words() -> dict[mpy.Name, str]:
    """Their text, by the form that they have in a compiled file."""
    table = mpy.names_of(compile_source("".join(f"().{word}\n" for word in _WORDS), "words", False))
    return dict(zip(table[-len(_WORDS) :], _WORDS, strict=True))


def for_short(names: frozenset[mpy.Name]) -> dict[mpy.Name, mpy.Name]:
    """Those that are not among a whole build's `names`, for as many of its short ones as there are."""
    short = sorted(filter(mpy.is_short, names), key=lambda name: (len(str(name)), str(name)))
    return dict(zip(short, (word for word in words() if word not in names), strict=False))
