"""A drawing of a netlist. A layout says where each part goes; its symbol and labels come from the part."""

import itertools
import re
from collections import Counter

from matplotlib.ticker import EngFormatter
from schemdraw import Drawing
from schemdraw import elements as elm
from schemdraw.types import Halign, Valign

from evencell.plotting.style import BLUE, GREY
from evencell.studies.spice import parts
from evencell.studies.spice.netlist import Circuit

XY = tuple[float, float]
GATE_COLOR = BLUE


def mosfet() -> elm.Element2Term:
    symbol = elm.NMos2(diode=True)
    symbol.scale(1.4)
    return symbol


_SYMBOLS = {
    parts.Resistor: elm.Resistor,
    parts.Capacitor: elm.Capacitor,
    parts.Cell: elm.BatteryCell,
    parts.Mains: elm.SourceSin,
    parts.Diode: elm.Diode,
    parts.Clamp: elm.DiodeTVS,
    parts.Switch: elm.Switch,
    parts.Mosfet: mosfet,
    parts.Coil: elm.Inductor,
}
_SIDES: dict[str, tuple[int, int, Halign, Valign]] = {  # a label's direction, and its alignment
    "left": (-1, 0, "right", "center"),
    "right": (1, 0, "left", "center"),
    "above": (0, 1, "center", "bottom"),
    "below": (0, -1, "center", "top"),
}


def blank() -> Drawing:
    return Drawing(
        canvas="svg", show=False, inches_per_unit=0.33, fontsize=11, lw=1.2, bgcolor="white", margin=1.3
    )


def svg(drawing: Drawing) -> bytes:
    """Made small: what every stroke has is said once, and coordinates are to a tenth of a point."""
    text = drawing.get_imagedata("svg").decode().replace("stroke-dasharray:-;", "")
    text = text.replace(' font-family="sans"', "").replace("<svg", '<svg font-family="sans-serif"', 1)
    for style in "stroke-width:1.2;", "stroke-linecap:round;", "stroke-linejoin:round;":
        text = text.replace(style, "").replace('style="', f'style="{style}', 1)
    return re.sub(r"-?\d+\.\d{3,}(e-\d+)?", lambda number: f"{float(number[0]):z.1f}", text).encode() + b"\n"


def write(
    drawing: Drawing, at: XY, text: str, side: str = "right", away: float = 0, color: str = "black"
) -> None:
    dx, dy, halign, valign = _SIDES[side]
    label = elm.Label().right().at((at[0] + dx * away, at[1] + dy * away))
    drawing.add(label.label(text, halign=halign, valign=valign, ofst=0, color=color))


class Sheet:
    def __init__(self, circuit: Circuit) -> None:
        self.circuit = circuit
        self.drawing = blank()
        self.symbols: list[tuple[parts.Part, elm.Element]] = []
        self.flags: list[tuple[str, elm.Element]] = []  # those with one name are joined
        self._parts = {part.name: part for part in circuit.parts}
        self._ends: Counter[XY] = Counter()
        self._wires: list[tuple[XY, XY]] = []

    def put(self, name: str, a: XY, b: XY, side: str, flip: bool = False) -> None:
        """The part's terminals go to `a` and `b`, and its label to that side."""
        part = self._parts[name]
        symbol = _SYMBOLS[type(part)]()
        self._place(part, symbol.flip() if flip else symbol, a, b)
        middle = (a[0] + b[0]) / 2, (a[1] + b[1]) / 2
        write(
            self.drawing,
            middle,
            _label(part),
            side,
            0.9 if type(part) in (parts.Mosfet, parts.Mains) else 0.55,
        )
        if isinstance(part, parts.Mosfet) and part.gate != name:
            gate = symbol.absanchors["gate"]
            towards = "left" if gate[0] < a[0] else "right"
            write(self.drawing, gate, part.gate, towards, 0.15, GATE_COLOR)
        if isinstance(part, parts.Coil) and part.core:
            dx, dy = ((a[i] > b[i]) - (a[i] < b[i]) for i in (0, 1))
            dot = (
                middle[0] + 0.75 * dx + 0.25 * _SIDES[side][0],
                middle[1] + 0.75 * dy + 0.25 * _SIDES[side][1],
            )
            self.drawing.add(elm.Dot(radius=0.09).at(dot))

    def cells(self, x: float, pitch: float, side: str) -> None:
        """Upwards from y = 0. Any capacitors are on the other side, and need wires along the taps."""
        for i, cell in enumerate(self.circuit.cells):
            top, bottom = pitch * (i + 1), pitch * i
            self.put(cell.name, (x, top), (x, bottom), side)
            if cell.farad:
                beside = x - 1.2 * _SIDES[side][0]
                self._place(cell, elm.Capacitor(), (beside, top), (beside, bottom))

    def wire(self, *points: XY) -> None:
        for start, end in itertools.pairwise(points):
            self.drawing.add(elm.Line().endpoints(start, end))
            self._wires.append((start, end))
            self._ends.update((start, end))

    def flag(self, at: XY, name: str) -> None:
        self.flags.append((name, self.drawing.add(elm.Dot(open=True, radius=0.12).at(at))))
        write(self.drawing, at, name, "right", 0.3)

    def core(self, x: float, low: float, high: float) -> None:
        for bar in x - 0.08, x + 0.08:
            self.drawing.add(elm.Rect((bar, low), (bar, high)).right().at((0, 0)))

    def finish(self, at: XY, caption: str) -> None:
        """Marks the junctions: wires that only cross are not joined."""
        for (x, y), count in self._ends.items():
            passing = sum(
                (x, y) not in (a, b) and min(a, b) <= (x, y) <= max(a, b) and (a[0] == b[0] or a[1] == y)
                for a, b in self._wires
            )
            if count + 2 * passing > 2:
                self.drawing.add(elm.Dot(radius=0.09).at((x, y)))
        write(self.drawing, at, caption, color=GREY)

    def _place(self, part: parts.Part, symbol: elm.Element2Term, a: XY, b: XY) -> None:
        self.symbols.append((part, self.drawing.add(symbol.endpoints(a, b))))
        self._ends.update((a, b))


def _label(part: parts.Part) -> str:
    if isinstance(part, parts.Capacitor):
        return f"{part.name}\n{EngFormatter('F')(part.farad)}"
    if isinstance(part, parts.Coil) and not part.core:
        return f"{part.name}\n{EngFormatter('H')(part.henry)}"
    if isinstance(part, parts.Clamp):
        return f"{part.name}\n{part.volts:.0f} V"
    return part.name
