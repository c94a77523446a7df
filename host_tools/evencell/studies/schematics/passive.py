"""Bleed resistors on a monitor's outputs. There is no netlist for these, since nothing switches quickly."""

from schemdraw import Drawing
from schemdraw import elements as elm

from evencell.plotting.style import GREY
from evencell.studies.schematics.sheet import GATE_COLOR, blank, mosfet, write

_CELLS, _HEIGHT, _BLEED_X, _MONITOR_X = 3, 5, 4, 9


def draw() -> Drawing:
    drawing = blank()
    for tap in range(_CELLS + 1):
        y = tap * _HEIGHT
        drawing.add(elm.Line().endpoints((0, y), (_MONITOR_X, y)))
        for x in (0, _BLEED_X) if 0 < tap < _CELLS else (_BLEED_X,):
            drawing.add(elm.Dot(radius=0.09).at((x, y)))
        write(drawing, (_MONITOR_X, y), f"VC{tap}", "right", 0.2)
    for cell in range(1, _CELLS + 1):
        low, middle, high = ((cell - share) * _HEIGHT for share in (1, 0.5, 0))
        drawing.add(elm.BatteryCell().endpoints((0, high), (0, low)))
        drawing.add(elm.Resistor().endpoints((_BLEED_X, high), (_BLEED_X, middle)))
        gate = drawing.add(mosfet().endpoints((_BLEED_X, middle), (_BLEED_X, low)).flip()).absanchors["gate"]
        drawing.add(elm.Line().endpoints(gate, (_MONITOR_X, gate[1])))
        write(drawing, (0, middle), f"B{cell}", "left", 0.7)
        write(drawing, (_BLEED_X, (middle + high) / 2), f"R{cell}", "left", 0.5)
        write(drawing, (_MONITOR_X, gate[1]), f"CB{cell}", "right", 0.2, GATE_COLOR)
    caption = "The names on the right are the BQ76PL536A's pins.\n"
    caption += "Its input filters and gate resistors are not drawn."
    write(drawing, (-1, -1.5), caption, color=GREY)
    return drawing
