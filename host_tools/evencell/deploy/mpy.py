"""Reads and trims compiled files, of format 6. MicroPython's manual describes it under ".mpy files".

Such a file is four bytes of header, the counts of names and of constants, those two tables, and the code of
the module with that of each function nested inside.
"""

import io
import re

Name = bytes | int  # its text, or its number among the names that every MicroPython has

_HEADER = 4
_WORDS = range(30, 166)  # the built-in names that mean nothing to the interpreter unless code uses them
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
    """Whether it is one of those that deploy.shorten gives."""
    return isinstance(name, bytes) and bool(re.fullmatch(rb"_\d+", name))


def built_in_for_short(names: frozenset[Name]) -> dict[Name, Name]:
    """Built-in names take no RAM, so those that a whole build never uses can stand for its short ones."""
    short = sorted(filter(is_short, names), key=lambda name: (len(str(name)), str(name)))
    return dict(zip(short, (word for word in _WORDS if word not in names), strict=False))


def rewritten(mpy: bytes, changes: dict[Name, Name], nameless: bool = False) -> bytes:
    """With these names and strings changed.

    With `nameless`, a function that takes no keywords loses its name and the list of its parameters' names,
    which the interpreter reads only to match keywords.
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
    table = b"".join(
        _number(2 * name + 1) if isinstance(name, int) else _number(2 * len(name)) + name + b"\0"
        for name in (changes.get(name, name) for name in names)
    )
    code = _nameless(file, names) if nameless else file.read()
    return mpy[:_HEADER] + _number(len(names)) + _number(count) + table + constants + code


def _nameless(file: _Reader, names: list[Name]) -> bytes:
    size, kind = divmod(file.number(), 8)
    code = _without_names(file.read(size), names)
    made = _number(8 * len(code) + kind) + code
    if kind & _HAS_CHILDREN:
        children = file.number()
        made += _number(children) + b"".join(_nameless(file, names) for _ in range(children))
    return made


def _without_names(code: bytes, names: list[Name]) -> bytes:
    """A function begins with its signature, and a byte with twice the size of its list of names."""
    at = next(i for i, byte in enumerate(code) if byte < 0x80) + 1
    size, cells = divmod(code[at], 2)
    keyword_only = any(byte & 0x08 for byte in code[1:at])
    if code[at] >= 0x80 or keyword_only:
        return code
    listed = _Reader(code[at + 1 : at + 1 + size])
    listed.number()  # its own
    while listed.tell() < size:
        name = names[listed.number()]
        if not (is_short(name) or name == _STAR):
            return code
    return code[:at] + bytes([2 + cells, 0]) + code[at + 1 + size :]
