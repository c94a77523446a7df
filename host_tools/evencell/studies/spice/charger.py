"""The charger-equalizer (Zhan 2021): a flyback from the mains, whose secondaries reach any odd window."""

import math

from evencell.sim.pack.converters.charger import PRIMARY_CLAMP, Model
from evencell.sim.pack.power_factor import CHOKE_OHM, DAMPING_OHM
from evencell.studies.spice.netlist import Circuit, Panel, dead_time, string, tap
from evencell.studies.spice.parts import (
    Capacitor,
    Clamp,
    Coil,
    Core,
    Diode,
    Mains,
    Mosfet,
    Part,
    Resistor,
    Switch,
)
from evencell.studies.spice.point import Point

# These are assumed.
_CELL_F = 4700e-6
_RECTIFIER_V = 0.8
_PRIMARY_OHM = 0.25  # of S1, and of the winding
_SECONDARY_LEAKAGE = 1e-4  # of its inductance: the two are wound together


def build(point: Point) -> Circuit:
    """The mains side is left out while the circuit equalizes."""
    model, circuit = point.converter, point.profile.circuit
    assert isinstance(model, Model)
    core = Core("T", model.supply(0).primary_h - point.value("leakage_nh"))  # with the plant's tolerance
    ohm, turns = point.value("loop_mohm") / 4, 1 / circuit["turns"]  # a winding and three switches
    leakage_h = _SECONDARY_LEAKAGE * core.henry * turns**2
    parts = [
        *string(point, _CELL_F),
        Coil("Ns1", "secondary", "bus_b", "w1", leakage_h, ohm, core, turns),
        Coil("Ns2", "secondary", "w2", "bus_b", leakage_h, ohm, core, turns),
        Clamp("Z1", "secondary's clamp", "bus_b", "w1", circuit["clamp_v"]),
        Clamp("Z2", "secondary's clamp", "w2", "bus_b", circuit["clamp_v"]),
        Mosfet("S2", "winding switch", "w1", "m1", "S2", ohm),
        Mosfet("S3", "winding switch", "bus_a", "m1", "S3", ohm),
        Mosfet("S4", "winding switch", "w2", "m2", "S4", ohm),
        Mosfet("S5", "winding switch", "bus_a", "m2", "S5", ohm),
        *(
            Switch(f"SC{i + 1}", "tap switch", tap(i), "bus_a" if i % 2 else "bus_b", f"SC{i + 1}", ohm)
            for i in range(len(point.volts) + 1)
        ),
    ]
    rated_v: dict[str, float] = dict.fromkeys(("winding switch", "tap switch"), circuit["switch_v"])
    selector = Panel("Across the winding switches", "V", ["S2", "S3", "S4", "S5"])
    if "S1" not in point.highs:
        ends = [f"B{point.model_a.index(pick(point.model_a)) + 1}" for pick in (min, max)]
        panels = [
            Panel("Secondaries, and their clamps", "A", ["Ns1", "Ns2", "Z1", "Z2"]),
            Panel("Into the source and the sink", "A", ends),
            selector,
        ]
        return Circuit(point, parts, panels, close_ups=[dead_time(point)], rated_v=rated_v)
    panels = [
        Panel("Into the mains' filter", "A", ["Lf"]),
        Panel("Primary and secondary", "A", ["Np", "Ns1" if "S2" in point.highs else "Ns2"]),
        Panel("Across S1 and the filter's capacitor", "V", ["S1", "Cf"]),
        selector,
    ]
    parts += _mains_side(point, core)
    start = _filter_at_zero_crossing(point, core)
    return Circuit(
        point, parts, panels, start, mains_s=0.5 / model.mains_hz, floating="return", rated_v=rated_v
    )


def _mains_side(point: Point, core: Core) -> list[Part]:
    model, circuit = point.converter, point.profile.circuit
    return [
        Mains("AC", "mains", "live", "neutral", model.mains_v, model.mains_hz),
        Coil("Lf", "filter's choke", "live", "line", point.value("filter_uh"), CHOKE_OHM),
        Resistor("Rf", "filter's damping", "live", "line", DAMPING_OHM),
        Capacitor("Cf", "filter's capacitor", "line", "neutral", point.value("filter_nf")),
        Diode("D1", "rectifier", "line", "rail", _RECTIFIER_V),
        Diode("D2", "rectifier", "return", "line", _RECTIFIER_V),
        Diode("D3", "rectifier", "neutral", "rail", _RECTIFIER_V),
        Diode("D4", "rectifier", "return", "neutral", _RECTIFIER_V),
        Coil("Np", "primary", "rail", "drain", point.value("leakage_nh"), _PRIMARY_OHM, core),
        Clamp(
            "Zp", "primary's clamp", "rail", "drain", PRIMARY_CLAMP * circuit["turns"] * circuit["clamp_v"]
        ),
        Mosfet("S1", "primary switch", "drain", "return", "S1", _PRIMARY_OHM),
    ]


def _filter_at_zero_crossing(point: Point, core: Core) -> dict[str, float]:
    """From phasors. At a constant on-time, the flyback loads the filter as a resistor would."""
    jw, crest_v = 2j * math.pi * point.converter.mains_hz, math.sqrt(2) * point.converter.mains_v
    load = point.first_pulse_s**2 / (2 * core.henry * point.period_s) + jw * point.value("filter_nf")
    choke = CHOKE_OHM + jw * point.value("filter_uh")
    filter_v = crest_v / (1 + load / (1 / choke + 1 / DAMPING_OHM))
    return {"Cf": filter_v.imag, "Lf": ((crest_v - filter_v) / choke).imag}
