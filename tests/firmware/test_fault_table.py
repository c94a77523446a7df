"""Each row of the fault table, from a cause in the plant: on the source, and on the leanest build."""

import pytest

from evencell.config.loader import Firmware
from evencell.sim.pack.cells import soc_at_rest
from rig import CHARGE_ONLY, CLOSED, DISCHARGE_ONLY, LEVEL, MISMATCHED, OPEN, PLUGGED, needs_micropython

REPORTING_RULE = """from bms.balancing import half_bridge
class Controller(half_bridge.Controller):
    def update(self, pack, dt_ms):
        if pack.hottest_dc > 300:
            pack.problems["fan_stalled"] = "at 0 rpm"
"""


def fault(kind, **details):
    return lambda bench: bench.inject(kind, **details)


def conditions(**values):
    return lambda bench: bench.set(**values)


def first_cell_at(volts):
    return lambda bench: bench.set_cell(1, soc_at_rest(bench.scenario.profile.cell, volts))


def welded(way, amps):
    return lambda bench: (bench.inject(f"{way}_switch_welded"), bench.set(temperature_c=62, current_a=amps))


def late_ticks(bench):
    for _ in range(2):
        bench.inject("hang", for_s=0.45)
        bench.run(0.5)


def while_switching(cause):
    return lambda bench: (bench.run_until(lambda: bench.switching), cause(bench))


def restarted(cause):
    return lambda bench: (cause(bench), bench.inject("power_cycle", for_s=8))


def damage_settings(bench):
    bench.chassis.files.update({"settings.a": b"?", "settings.b": b"?"})


UNEVEN = {"voltage_v": MISMATCHED}
CHARGING = {"profile": "charger-5s", "voltage_v": [3.7] * 5, "event": PLUGGED}
ROWS = {
    # cause, seconds to wait, the switches then, whether the gates must stop, the pack
    "overvoltage": (first_cell_at(4.27), 1.3, DISCHARGE_ONLY, False, {}),
    "undervoltage": (first_cell_at(2.42), 2.3, CHARGE_ONLY, False, {}),
    "charge_overcurrent": (conditions(current_a=6), 1.1, DISCHARGE_ONLY, False, {}),
    "discharge_overcurrent": (conditions(current_a=-14), 1.1, CHARGE_ONLY, False, {}),
    "charge_hot": (while_switching(conditions(temperature_c=47)), 2.1, DISCHARGE_ONLY, True, UNEVEN),
    "charge_cold": (while_switching(conditions(temperature_c=-2)), 2.1, DISCHARGE_ONLY, True, UNEVEN),
    "discharge_hot": (conditions(temperature_c=62), 2.1, OPEN, True, {}),
    "discharge_cold": (conditions(temperature_c=-23), 2.1, OPEN, True, {}),
    "short_circuit": (while_switching(fault("short_circuit")), 0.12, OPEN, True, UNEVEN),
    "open_tap": (fault("open_tap", tap=2), 0.12, OPEN, True, {}),
    "implausible": (
        lambda bench: bench.plant.stack.chips[0]._offsets_v.__setitem__(1, -3.7),
        0.45,
        OPEN,
        True,
        {},
    ),
    "stale": (fault("monitor_silent"), 1.1, OPEN, True, {}),
    "monitor_lost": (fault("monitor_frozen"), 0.75, OPEN, True, {}),
    "monitor_reset": (fault("monitor_reset"), 0.25, OPEN, True, {}),
    "chip_overvoltage": (lambda bench: bench.set_cell(1, 1.09), 4, DISCHARGE_ONLY, False, {}),
    "chip_undervoltage": (lambda bench: bench.set_cell(1, -0.02), 5, CHARGE_ONLY, False, {}),
    "chip_fault": (fault("monitor_fault"), 0.12, OPEN, True, {}),
    "chip_alert": (fault("monitor_alert"), 0.12, OPEN, True, {}),
    "thermistor": (fault("thermistor_open"), 1.1, OPEN, True, {}),
    "current_sensor": (fault("current_sensor"), 0.6, OPEN, True, {}),
    "precharge": (restarted(fault("load_short")), 12, CHARGE_ONLY, False, {"hardware": {"precharge": True}}),
    "overrun": (late_ticks, 0.1, OPEN, True, {}),
    "interference": (while_switching(fault("spi_interference")), 1, CLOSED, True, UNEVEN),
    "stage_trip": (while_switching(fault("stage_trip", for_s=0.01)), 0.3, CLOSED, True, UNEVEN),
    "no_effect": (fault("stage_dead"), 40, CLOSED, True, {**UNEVEN, "capacity_ah": 0.1}),
    "charger": (fault("stage_dead"), 12, DISCHARGE_ONLY, True, CHARGING),
    "settings": (restarted(damage_settings), 10, OPEN, True, {}),
    "deep_discharge": (
        first_cell_at(2.3),
        5.3,
        OPEN,
        True,
        {"settings": {"deep_discharge_mv": 2450}},
    ),
    "charge_too_fast": (conditions(current_a=2, temperature_c=4), 5.1, DISCHARGE_ONLY, False, {}),
    "charge_switch_welded": (welded("charge", 1), 7, OPEN, True, {}),
    "discharge_switch_welded": (welded("discharge", -1), 7, OPEN, True, {}),
    "unknown_fault": (conditions(temperature_c=35), 0.3, OPEN, True, {"controller": REPORTING_RULE}),
}
LEANEST = pytest.param(
    "micropython", marks=[pytest.mark.slow, needs_micropython, pytest.mark.xdist_group("table")]
)


def test_every_row_is_here():
    assert list(ROWS) == [rule.name for rule in Firmware().load("bms.protection.table").TABLE]


@pytest.mark.parametrize("name", ROWS)
@pytest.mark.parametrize("runtime", ["cpython", LEANEST])
def test_the_fault_trips_in_time_and_forbids_what_it_must(make_bench, leanest, tmp_path, runtime, name):
    cause, wait_s, switches, stops_gates, pack = ROWS[name]
    keys = {"voltage_v": LEVEL, "board": "pybv11", **pack}
    if "controller" in keys:
        (tmp_path / "rule.py").write_text(keys["controller"], encoding="utf-8")
        keys["controller"] = str(tmp_path / "rule.py")
    bench = make_bench(runtime=runtime, **keys)
    bench.run(1)
    assert bench.switches == CLOSED
    cause(bench)
    bench.run(wait_s)
    assert bench.switches == switches and (bench.gates_low or not stops_gates)
    assert name in [entry[0] for entry in bench.log]
