"""The flyback with an LCD snubber (Energies 2017, 10, 1482): one cell feeds the whole pack."""

from evencell.sim.pack.converters.flyback import DIODE_V, SNUBBER_H
from evencell.studies.spice.netlist import Circuit, Panel, View, string, tap
from evencell.studies.spice.parts import Capacitor, Coil, Core, Diode, Mosfet
from evencell.studies.spice.point import Point

# These are assumed.
_SNUBBER_OHM = 0.001
_CORE_OHM = 2000.0


def build(point: Point, one_core: bool = False) -> Circuit:
    """Each cell has a transformer of its own, as the paper's analysis, the firmware and the model take it.

    With `one_core` they share one, as the paper's text has it. Every pulse then swings every snubber.
    """
    cells, half_ohm = len(point.volts), point.value("loop_mohm") / 2
    parts = string(point)
    for k in range(1, cells + 1):
        core = Core("T" if one_core else f"T{k}", point.value("magnetizing_uh"))
        parts += [
            Coil(
                f"W{k}",
                "cell's winding",
                tap(k),
                f"d{k}",
                point.value("leakage_nh"),
                half_ohm,
                core,
                1,
                _CORE_OHM,
            ),
            Mosfet(f"Q{k}", "switch", f"d{k}", tap(k - 1), f"Q{k}", half_ohm),
            Capacitor(f"C{k}", "snubber's capacitor", f"d{k}", f"x{k}", point.value("snubber_nf")),
            Coil(f"L{k}", "snubber's inductor", tap(k - 1), f"y{k}", SNUBBER_H, _SNUBBER_OHM),
            Diode(f"Da{k}", "snubber's diode", f"y{k}", f"x{k}", DIODE_V),
            Diode(f"Db{k}", "snubber's diode", f"x{k}", tap(k), DIODE_V),
        ]
        if k == 1 or not one_core:
            parts += [
                Coil(f"P{k}", "pack's winding", tap(0), f"p{k}", 0, cells**2 * half_ohm, core, cells),
                Diode(f"Dp{k}", "pack's diode", f"p{k}", tap(cells), DIODE_V),
            ]
    k, on_s = next(iter(point.highs))[1:], point.first_pulse_s
    panels = [
        Panel("Source's winding, and the pack's", "A", [f"W{k}", "P1" if one_core else f"P{k}"]),
        Panel("Switch, and the snubber's inductor", "A", [f"Q{k}", f"L{k}"]),
        Panel("Across the switch and the snubber's capacitor", "V", [f"Q{k}", f"C{k}"]),
    ]
    close_ups = [View("turn-on", -0.02 * on_s, 0.15 * on_s), View("turn-off", 0.95 * on_s, 1.25 * on_s)]
    return Circuit(point, parts, panels, close_ups=close_ups)
