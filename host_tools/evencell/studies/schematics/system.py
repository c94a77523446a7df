"""A whole system, as docs/wiring.md describes it. The board's signals have their names from its pin table."""

import itertools

from schemdraw import Drawing
from schemdraw import elements as elm

from evencell.plotting.style import GREY
from evencell.studies.schematics.sheet import GATE_COLOR, XY, blank, mosfet, write

_BOARD, _NEAR, _FAR, _CELLS = (0, 5), (10.5, 16.5), (18.5, 24.5), (27, 32)  # each column's left and right
_STRING_X, _TERMINAL_X, _PLUS_Y, _MINUS_Y = 29.5, 42, 18, -2.5
_CONTACTOR_X = 31.3


def draw() -> Drawing:
    drawing = blank()
    _box(drawing, _BOARD, -1, 22.5, "Board\n\xa0\nRP2040 or\nSTM32, with\nMicroPython\n\xa0\nConsole on USB")
    _box(
        drawing,
        _CELLS,
        4.5,
        16,
        "Cells in series\n\xa0\nA fuse in\nevery tap\n\xa0\nTwo NTCs for\neach monitor",
    )

    _row(drawing, 21, "->", "charge, discharge,\nprecharge", "Pack switch drivers,\nwith pull-downs")
    _row(drawing, 14.5, "<->", "sck, mosi, miso,\ncs, drdy", "Level shifter\nor isolator")
    _box(drawing, _FAR, 13, 16, "BQ76PL536A\nmonitors, each for\n3 to 6 cells")
    _arrow(drawing, "<->", (_NEAR[1], 14.5), (_FAR[0], 14.5))
    _arrow(drawing, "<-", (_FAR[1], 14.5), (_CELLS[0], 14.5), "taps")
    _box(drawing, _FAR, 17.6, 19.8, "Hold-off: open until\n10 s after a pulse")
    _arrow(drawing, "->", (20, 16), (20, 17.6))
    write(drawing, (20, 16.8), "FAULT, ALERT", "right", 0.3)
    _line(drawing, (_FAR[1], 19.4), (_CONTACTOR_X, 19.4))
    _arrow(drawing, "->", (_CONTACTOR_X, 19.4), (_CONTACTOR_X, 18.5))
    write(drawing, (28, 19.4), "fault contactor", "above", 0.2)

    _row(drawing, 10, "->", "gates, enable", "Isolated gate drivers,\nwith pull-downs")
    _row(drawing, 6, "<-", "trip", "Over-current\ncomparator")
    _box(drawing, _FAR, 4.9, 11.1, "Power stage:\nhalf-bridges,\nhierarchical,\nflyback or charger")
    _arrow(drawing, "->", (_NEAR[1], 10), (_FAR[0], 10))
    _arrow(drawing, "<-", (_NEAR[1], 6), (_FAR[0], 6))
    _arrow(drawing, "<->", (_FAR[1], 8), (_CELLS[0], 8), "taps")

    _row(drawing, 2.8, "<-", "short_circuit", "Latching short-circuit\ncomparator *")
    _row(drawing, 0.1, "<-", "current", "Amplifier and\nRC filter")
    _arrow(drawing, "<-", (_NEAR[1], 0.1), (_STRING_X - 0.6, 0.1), "the shunt's voltage")
    _line(drawing, (19, 0.1), (19, 2.8))
    drawing.add(elm.Dot(radius=0.09).at((19, 0.1)))
    _arrow(drawing, "<-", (_NEAR[1], 2.8), (19, 2.8))
    _power_path(drawing)
    caption = (
        "* It also opens the pack switches itself, without the board.\n"
        "Precharge is optional, and adds the input named load.\n"
        "The charger adds zero_cross, mains and primary, all isolated."
    )
    write(drawing, (0, -4.2), caption, color=GREY)
    return drawing


def _power_path(drawing: Drawing) -> None:
    """The switches' sources are joined. Each is named after the current that its body diode blocks."""
    y, drain, source, terminal = _PLUS_Y, 32.5, 36.5, 40.5
    fused = _STRING_X + 0.7  # precharge bridges the fault contactor too
    drawing.add(elm.Fuse().endpoints((_STRING_X, 16), (_STRING_X, y)))
    write(drawing, (_STRING_X, 17), "fuse", "left", 0.5)
    _line(drawing, (_STRING_X, y), (fused, y))
    drawing.add(elm.Switch().endpoints((fused, y), (drain, y)))
    for name, x, drive_y in ("discharge", drain, 20.6), ("charge", terminal, 21.4):
        fet = mosfet().endpoints((x, y), (source, y))
        gate = drawing.add(fet.flip() if x < source else fet).absanchors["gate"]
        _line(drawing, (_NEAR[1], drive_y), (gate[0], drive_y))
        _arrow(drawing, "->", (gate[0], drive_y), gate)
        write(drawing, ((x + source) / 2, y), name, "below", 0.9)
    _line(drawing, (fused, y), (fused, 16.7), (drain, 16.7), (drain, 15.5))
    drawing.add(elm.Resistor().endpoints((drain, 15.5), (34.5, 15.5)))
    drawing.add(elm.Switch().endpoints((34.5, 15.5), (source, 15.5)))
    _line(drawing, (source, 15.5), (source, y))
    write(drawing, (34.5, 15.5), "precharge", "below", 0.6)
    for x in fused, source:
        drawing.add(elm.Dot(radius=0.09).at((x, y)))
    _line(drawing, (terminal, y), (_TERMINAL_X, y))
    _line(drawing, (_STRING_X, 4.5), (_STRING_X, 1.6))
    drawing.add(elm.Resistor().endpoints((_STRING_X, 1.6), (_STRING_X, -1.4)))
    write(drawing, (_STRING_X, 0.1), "shunt", "right", 0.5)
    _line(drawing, (_STRING_X, -1.4), (_STRING_X, _MINUS_Y), (_TERMINAL_X, _MINUS_Y))
    for name, at in ("pack +", (_TERMINAL_X, y)), ("pack -", (_TERMINAL_X, _MINUS_Y)):
        drawing.add(elm.Dot(open=True, radius=0.12).at(at))
        write(drawing, at, name, "above", 0.3)


def _row(drawing: Drawing, y: float, heads: str, signals: str, what: str) -> None:
    """A block beside the board, and the signals between them."""
    _box(drawing, _NEAR, y - 1.1, y + 1.1, what)
    _arrow(drawing, heads, (_BOARD[1], y), (_NEAR[0], y), signals, GATE_COLOR)


def _box(drawing: Drawing, column: tuple[float, float], low: float, high: float, text: str) -> None:
    left, right = column
    drawing.add(elm.Rect((left, low), (right, high), fill="#f2f2f2").right().at((0, 0)))
    drawing.add(elm.Label().right().at(((left + right) / 2, (low + high) / 2)).label(text, ofst=0))


def _line(drawing: Drawing, *points: XY) -> None:
    for start, end in itertools.pairwise(points):
        drawing.add(elm.Line().endpoints(start, end))


def _arrow(drawing: Drawing, heads: str, start: XY, end: XY, text: str = "", color: str = "black") -> None:
    drawing.add(elm.Line(arrow=heads, arrowwidth=0.25, arrowlength=0.35).endpoints(start, end))
    if text:
        write(drawing, ((start[0] + end[0]) / 2, start[1]), text, "above", 0.2, color)
