"""The coupled half-bridges (Shang 2019): a switch for each cell, and a winding for each pair on one core."""

from evencell.sim.pack.converters.half_bridge import Bridge
from evencell.sim.pack.converters.windings import LONE_CLAMP_V
from evencell.studies.spice.netlist import LEAST_OHM, Circuit, Panel, dead_time, string, tap
from evencell.studies.spice.parts import Clamp, Coil, Core, Mosfet, Resistor
from evencell.studies.spice.point import Point

_SWITCH_SHARE = 0.2  # of the loop outside the cell; assumed


def build(point: Point) -> Circuit:
    cells, core, leakage_h = (
        len(point.volts),
        Core("T", point.value("magnetizing_uh")),
        point.value("leakage_nh"),
    )
    ohm = max(point.value("loop_mohm") - point.cell_ohm, LEAST_OHM)  # that key includes the average cell
    switch_ohm, windings = _SWITCH_SHARE * ohm, (cells + 1) // 2
    core_ohm = windings * (sum(point.volts) / cells) ** 2 / _fitted_loss_w(point)
    parts = string(point)
    for k in range(1, windings + 1):
        odd, middle, node = 2 * k - 1, tap(2 * k - 1), f"x{k}"
        parts += [
            Coil(f"W{k}", "winding", middle, node, leakage_h, ohm - switch_ohm, core),
            Resistor(f"Rc{k}", "core and switching, fitted", middle, node, core_ohm),
            Mosfet(f"Q{odd}", "switch", node, tap(odd - 1), "odd", switch_ohm),
            Mosfet(f"Q{odd + 1}", "switch", tap(odd + 1), node, "even", switch_ohm)
            if odd < cells
            else Clamp("Z", "last cell's clamp", middle, node, LONE_CLAMP_V),
        ]
    extremes = sorted({point.volts.index(pick(point.volts)) + 1 for pick in (max, min)})
    panels = [
        Panel("Windings", "A", [f"W{k + 1}" for k in range(windings)]),
        Panel("Into the highest and the lowest cell", "A", [f"B{i}" for i in extremes]),
        Panel("Across the switches", "V", ["Q1", "Q2"] + [f"Q{cells}"] * (cells % 2)),
    ]
    # Midway through a pulse, the flux passes its mean.
    return Circuit(point, parts, panels, phase_s=point.first_pulse_s / 2, close_ups=[dead_time(point)])


def _fitted_loss_w(point: Point) -> float:
    """What the averaged model adds to conduction. It is fitted to the paper, so no circuit can confirm it."""
    ohm, magnetizing_h, leakage_h = map(point.value, ("loop_mohm", "magnetizing_uh", "leakage_nh"))
    bridge = Bridge(1 / point.period_s, ohm, magnetizing_h, leakage_h)
    return (bridge.conduction_a(point.volts)[0] - bridge.currents_a(point.volts)[0]) * sum(point.volts)
