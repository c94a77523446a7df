"""Reads and trims compiled files, of format 6. MicroPython's manual describes it under ".mpy files".

Such a file is four bytes of header, the counts of names and of constants, those two tables, and the code of
the module with that of each function nested inside.
"""

import io
import re
from collections.abc import Iterable, Iterator

Name = bytes | int  # its text, or its number among the names that every MicroPython has

_HEADER = 4
_STAR = 5  # stands for a closure's variable among the parameters
_STRING, _BYTES, _TUPLE = 5, 6, 10  # kinds of constant; those before _STRING have no data
_HAS_CHILDREN = 4


class _Reader(io.BytesIO):
    def number(self) -> int:
        value = 0
        while True:
            (byte,) = self.read(1)
            value = value << 7 | byte & 0x7F
            if byte < 0x80:
                return value

    def name(self) -> Name:
        length, built_in = divmod(self.number(), 2)
        return length if built_in else self.read(length + 1)[:-1]

    def _run(self) -> bytes:
        """Bytes up to the first whose top bit is clear."""
        first = self.read(1)
        return first + self._run() if first[0] & 0x80 else first

    def signature(self) -> tuple[bytes, int, int]:
        """A function's first bytes, and its counts of positional and keyword-only parameters (py/bc.h)."""
        first, *rest = run = self._run()
        positional = first & 3 | sum((byte & 4) << place for place, byte in enumerate(rest))
        return run, positional, sum((byte >> 3 & 1) << place for place, byte in enumerate(rest))

    def sizes(self) -> tuple[int, int]:
        """They follow: that of its names and line numbers, and that of its closed-over variables."""
        run = list(enumerate(self._run()))
        return sum((byte >> 1 & 0x3F) << 6 * at for at, byte in run), sum(
            (byte & 1) << at for at, byte in run
        )

    def tables(self) -> tuple[list[Name], int]:
        """The names, and the count of the constants that follow."""
        self.seek(_HEADER)
        names, constants = self.number(), self.number()
        return [self.name() for _ in range(names)], constants

    def skip_constants(self, count: int) -> None:
        for _ in range(count):
            (kind,) = self.read(1)
            if kind == _TUPLE:
                self.skip_constants(self.number())
            elif kind >= _STRING:
                self.read(self.number() + (kind in (_STRING, _BYTES)))


def _number(value: int) -> bytes:
    digits = [value >> shift & 0x7F for shift in range(0, value.bit_length() or 1, 7)]
    return bytes(digit | 0x80 for digit in digits[:0:-1]) + bytes(digits[:1])


def names_of(mpy: bytes) -> list[Name]:
    return _Reader(mpy).tables()[0]


def is_short(name: Name) -> bool:
    """Whether it is one of those that squeeze.shorten gives."""
    return isinstance(name, bytes) and bool(re.fullmatch(rb"_\d+", name))


def rewritten(mpy: bytes, changes: dict[Name, Name], labels: Iterable[Name] | None = None) -> bytes:
    """With these names and strings changed.

    With `labels`, one for each function and class in the order of the source, a traceback shows those in
    place of names and lines. A function that takes no keywords then loses its parameters' names too.
    """
    file = _Reader(mpy)
    names, count = file.tables()
    start = file.tell()
    file.skip_constants(count)
    constants = mpy[start : file.tell()]
    for old, new in changes.items():
        if isinstance(old, bytes) and isinstance(new, bytes):
            old, new = (bytes([_STRING]) + _number(len(text)) + text + b"\0" for text in (old, new))
            constants = constants.replace(old, new)
    code = file.read() if labels is None else _labelled(file, names, iter(labels), None)
    table = b"".join(
        _number(2 * name + 1) if isinstance(name, int) else _number(2 * len(name)) + name + b"\0"
        for name in (changes.get(name, name) for name in names)
    )
    return mpy[:_HEADER] + _number(len(names)) + _number(count) + table + constants + code


def _labelled(file: _Reader, names: list[Name], labels: Iterator[Name], outer: Name | None) -> bytes:
    """One function and those inside it. A label that is not among the `names` is added to them."""
    size, kind = divmod(file.number(), 8)
    code = _Reader(file.read(size))
    signature, positional, keyword_only = code.signature()
    listed, cells = code.sizes()
    body = code.tell() + listed
    own, *parameters = (code.number() for _ in range(1 + positional + keyword_only))
    if outer is None:
        label = names[own]
    elif str(names[own]).startswith("b'<"):  # a comprehension or a lambda has a name such as <lambda>
        label = outer
    else:
        label = next(labels)
    names += [label] * (label not in names)
    if not keyword_only and all(is_short(names[at]) or names[at] == _STAR for at in parameters):
        parameters = []
    listing = b"".join(map(_number, [names.index(label), *parameters]))
    made = signature + _sizes(len(listing), cells) + listing + code.getvalue()[body:]
    made = _number(8 * len(made) + kind) + made
    if kind & _HAS_CHILDREN:
        children = file.number()
        made += _number(children) + b"".join(_labelled(file, names, labels, label) for _ in range(children))
    return made


def _sizes(listed: int, cells: int) -> bytes:
    """As `_Reader.sizes` reads them."""
    more = listed >> 6 or cells >> 1
    return bytes([0x80 * bool(more) | (listed & 0x3F) << 1 | cells & 1]) + (
        _sizes(listed >> 6, cells >> 1) if more else b""
    )
