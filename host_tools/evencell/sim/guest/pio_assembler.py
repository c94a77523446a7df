"""`rp2.asm_pio` for programs without side-set, from the RP2040 datasheet's instruction encodings.

Runs under CPython and MicroPython. As on the port, the body sees none of its module's names.
"""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

_OPERANDS = {"pins": 0, "x": 1, "y": 2, "null": 3, "isr": 6, "osr": 7, "noblock": 0, "block": 0x20}
_CONDITIONS = {"not_x": 1, "x_dec": 2, "not_y": 3, "y_dec": 4, "x_not_y": 5, "pin": 6}


class _Listing:
    def __init__(self) -> None:
        self.words: list[int] = []
        self.labels: dict[str, int] = {}
        self.jumps: list[tuple[int, str]] = []
        self.wrap = {"bottom": 0, "top": -1}

    def emit(self, opcode: int, middle: int, low: int) -> "_Listing":
        self.words.append(opcode << 13 | middle << 5 | low)
        return self

    def __getitem__(self, delay: int) -> None:
        if not 0 <= delay <= 31:
            raise ValueError("delay too large")
        self.words[-1] |= delay << 8

    def jmp(self, *args: "Any") -> "_Listing":
        self.jumps.append((len(self.words), args[-1]))
        return self.emit(0, args[0] if len(args) == 2 else 0, 0)

    def names(self) -> "dict[str, Any]":
        names: dict[str, Any] = {
            "jmp": self.jmp,
            "out": lambda to, bits: self.emit(3, to, bits & 31),
            "push": lambda how=0x20: self.emit(4, 0, how),
            "pull": lambda how=0x20: self.emit(4, 4, how),
            "mov": lambda to, source: self.emit(5, to, source),
            "nop": lambda: self.emit(5, 2, 2),
            "set": lambda to, value: self.emit(7, to, value & 31),
            "invert": lambda source: source | 8,
            "label": lambda name: self.labels.update({name: len(self.words)}),
            "wrap_target": lambda: self.wrap.update(bottom=len(self.words)),
            "wrap": lambda: self.wrap.update(top=len(self.words) - 1),
        }
        names.update(_OPERANDS)
        names.update(_CONDITIONS)
        return names


def asm_pio(set_init: "int | None" = None, out_init: "int | None" = None) -> "Callable[[Any], list[Any]]":
    """The program is [words, first and last address of the wrap, out_init, set_init]."""

    def assemble(body: "Any") -> "list[Any]":
        listing, scope = _Listing(), body.__globals__
        hidden = dict(scope)
        scope.clear()
        scope.update(listing.names())
        try:
            body()
        finally:
            scope.clear()
            scope.update(hidden)
        for at, label in listing.jumps:
            listing.words[at] |= listing.labels[label]
        return [
            listing.words,
            listing.wrap["bottom"],
            listing.wrap["top"] % len(listing.words),
            out_init,
            set_init,
        ]

    return assemble
