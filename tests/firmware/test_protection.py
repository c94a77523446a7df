"""The fault table, from the plant's side. Reaction times here are the ones in docs/protection.md."""

import pytest

from evencell.sim.pack.cells import soc_at_rest
from rig import CHARGE_ONLY, CLOSED, DISCHARGE_ONLY, LEVEL, OPEN, PORTS


def overcharge(bench):
    bench.set_cell(1, 1.02)


def overdischarge(bench):
    bench.set_cell(4, soc_at_rest(bench.scenario.profile.cell, 2.42))


def inject(kind, **details):
    return lambda bench: bench.inject(kind, **details)


def condition(**values):
    return lambda bench: bench.set(**values)


CAUSES = [
    # fault, cause, switches after, soonest and latest reaction in seconds
    ("overvoltage", overcharge, DISCHARGE_ONLY, 0, 1.15),
    ("undervoltage", overdischarge, CHARGE_ONLY, 0.9, 2.15),
    ("charge_overcurrent", condition(current_a=3.3), DISCHARGE_ONLY, 4.85, 5.05),
    ("charge_overcurrent", condition(current_a=6), DISCHARGE_ONLY, 0.85, 1.05),
    ("discharge_overcurrent", condition(current_a=-11), CHARGE_ONLY, 4.85, 5.05),
    ("discharge_overcurrent", condition(current_a=-14), CHARGE_ONLY, 0.85, 1.05),
    ("charge_too_fast", condition(current_a=2, temperature_c=4), DISCHARGE_ONLY, 4.85, 5.05),
    ("charge_hot", condition(temperature_c=47), DISCHARGE_ONLY, 1.85, 2.05),
    ("charge_cold", condition(temperature_c=-2), DISCHARGE_ONLY, 1.85, 2.05),
    ("discharge_hot", condition(temperature_c=62), OPEN, 1.85, 2.05),
    ("discharge_cold", condition(temperature_c=-23), OPEN, 1.85, 2.05),
    ("short_circuit", inject("short_circuit"), OPEN, 0, 0.12),
    ("open_tap", inject("open_tap", tap=2), OPEN, 0, 0.12),
    ("monitor_lost", inject("monitor_silent"), OPEN, 0, 0.75),
    ("monitor_lost", inject("monitor_zeros"), OPEN, 0, 0.75),
    ("monitor_lost", inject("monitor_frozen"), OPEN, 0, 0.75),
    ("monitor_reset", inject("monitor_reset"), OPEN, 0, 0.25),
    ("chip_fault", inject("monitor_fault"), OPEN, 0, 0.12),
    ("chip_alert", inject("monitor_alert"), OPEN, 0, 0.12),
    ("thermistor", inject("thermistor_open"), OPEN, 0.85, 1.05),
    ("current_sensor", inject("current_sensor"), OPEN, 0.35, 0.55),
]


@pytest.mark.parametrize("board", PORTS)
@pytest.mark.parametrize(
    ("name", "cause", "switches", "soonest_s", "latest_s"), CAUSES, ids=[c[0] for c in CAUSES]
)
def test_each_fault_trips_in_its_time_and_opens_only_what_it_must(
    make_bench, board, name, cause, switches, soonest_s, latest_s
):
    # Just after a tick is the worst moment, and just after a quiet scan the worst of those.
    for offset_s in 0.015, 0.515, 0.995:
        bench = make_bench(voltage_v=[3.8, 3.7, 3.7, 3.6], board=board)
        bench.run(4 + offset_s)
        assert bench.switches == CLOSED
        cause(bench)
        assert soonest_s <= bench.run_until(lambda b=bench: b.switches != CLOSED, step_s=0.005) <= latest_s
        bench.run(0.25)
        assert bench.switches == switches
        assert name in [entry[0] for entry in bench.log]


def test_a_cause_shorter_than_its_delay_warns_but_does_not_trip(make_bench):
    bench = make_bench(voltage_v=LEVEL)
    bench.set(current_a=-11)
    bench.run(0.3)
    assert bench.ask("status")["warnings"] == ["discharge_overcurrent"]
    bench.set(current_a=0)
    bench.always(lambda: bench.switches == CLOSED, 5)


@pytest.mark.parametrize(
    ("conditions", "warning"),
    [
        ({"temperature_c": 43}, "charge_hot"),
        ({"temperature_c": 2}, "charge_cold"),
        ({"current_a": 2.82}, "charge_overcurrent"),
    ],
)
def test_a_warning_comes_before_the_limit(make_bench, conditions, warning):
    bench = make_bench(voltage_v=LEVEL)
    bench.set(**conditions)
    bench.always(lambda: bench.switches == CLOSED, 5)
    assert bench.ask("status")["warnings"] == [warning]


def test_a_fault_that_is_there_at_boot_never_gets_its_delay(make_bench):
    bench = make_bench(voltage_v=[3.7, 4.27, 3.7, 3.7])
    bench.inject("power_cycle")
    bench.always(lambda: bench.switches[0] == 0, 6, step_s=0.02)
    assert bench.switches == DISCHARGE_ONLY


def test_a_dead_cell_input_is_implausible_not_empty(make_bench):
    bench = make_bench(voltage_v=LEVEL)
    bench.plant.stack.chips[0]._offsets_v[1] = -3.7
    assert bench.run_until(lambda: bench.all_off) <= 0.45
    assert bench.log[1][0] == "implausible"
    assert min(bench.ask("cells")["cell_mv"]) > 3690


def test_current_through_open_switches_is_a_sensor_fault(make_bench):
    bench = make_bench(
        voltage_v=LEVEL, plant={"current_offset_ma": 1500}, event=[{"at_s": 0, "temperature_c": 62}]
    )
    assert "current_sensor" in bench.faults


def test_two_slow_ticks_in_a_row_are_an_overrun(make_bench):
    bench = make_bench(voltage_v=LEVEL)
    bench.inject("hang", for_s=0.33)
    bench.run(0.4)
    assert bench.switches == CLOSED
    bench.inject("hang", for_s=0.33)
    bench.run_until(lambda: bench.all_off, within_s=0.6)
    assert bench.faults == ["overrun"]
    assert bench.ask("status")["overruns"] == 2


def test_a_short_circuit_stays_latched_until_cleared_after_it_has_gone(make_bench):
    bench = make_bench(voltage_v=LEVEL)
    short = bench.inject("short_circuit")
    bench.run(1)
    bench.console("clear")
    bench.mend(short)
    bench.always(lambda: bench.all_off, 30, step_s=0.5)
    bench.inject("power_cycle")
    bench.always(lambda: bench.all_off, 5)
    bench.console("clear")
    bench.run_until(lambda: bench.switches == CLOSED, within_s=0.5)
    bench.inject("power_cycle")
    bench.run(3)
    assert bench.switches == CLOSED


def test_a_sensor_that_keeps_hitting_its_rail_latches(make_bench):
    bench = make_bench(voltage_v=LEVEL)
    for _ in range(4):
        bench.run_until(lambda: bench.switches == CLOSED)
        bench.inject("current_sensor", for_s=1)
        bench.run(2)
    bench.always(lambda: bench.all_off, 30, step_s=0.5)


def test_calibration_cannot_loosen_a_current_limit(make_bench):
    bench = make_bench(voltage_v=LEVEL)
    assert bench.console("set current_gain_bp 9000 current_zero_bp 200").endswith("ok")
    bench.set(current_a=3.05)
    bench.run_until(lambda: bench.switches == DISCHARGE_ONLY, within_s=5.2)


@pytest.mark.parametrize("kind", ["monitor_silent", "thermistor_short"])
def test_a_thermistor_cannot_be_switched_off_unseen_or_while_it_may_be_burning(make_bench, kind):
    bench = make_bench(voltage_v=LEVEL, event=[{"at_s": 0, "fault": kind}])
    assert bench.console("set thermistors 2").startswith("error: TS1 stays in use")


def test_nothing_typed_overrides_a_protection(make_bench):
    bench = make_bench(voltage_v=[3.7, 4.27, 3.7, 3.7], event=[{"at_s": 0, "temperature_c": 50}])
    for line in (
        "set overvoltage_mv 4300",
        "set charge_max_c 55",
        "set thermistors 0",
        "set thermistors 1",
        "set current_gain_bp 0",
    ):
        assert bench.console(line).startswith("error: ")
    for line in "clear", "balance auto", "save", "reset":
        bench.console(line)
        bench.always(lambda: bench.switches[0] == 0 and bench.gates_low, 8, step_s=0.05)


def test_limits_that_contradict_each_other_are_refused_whole(bench):
    reply = bench.console("set balance_stop_mv 8 undervoltage_mv 3000")
    assert reply == "error: empty_mv (2700) must be at least 50 above undervoltage_mv (3000)"
    assert bench.ask("get balance_stop_mv")["settings"] == {"balance_stop_mv": 4}
    assert bench.console("set undervoltage_mv 3000 empty_mv 3100").endswith("ok")


def allowed_a(make_bench, volts, celsius=25, **keys):
    bench = make_bench(voltage_v=[volts] * 4, event=[{"at_s": 0, "temperature_c": celsius}], **keys)
    status = bench.ask("status")
    return status["charge_limit_ma"] / 1000, status["discharge_limit_ma"] / 1000


def test_outside_equipment_is_told_the_datasheets_currents_and_never_more(make_bench):
    assert allowed_a(make_bench, 3.7)[0] == 1.375  # the standard charge
    assert 9.9 < allowed_a(make_bench, 4.15)[1] < 10
    charge_a, discharge_a = allowed_a(make_bench, 3.1, cell="a123-26650")
    assert 9 < charge_a < 10
    assert discharge_a < 50


def test_allowed_currents_taper_toward_each_limit(make_bench):
    assert 0.25 < allowed_a(make_bench, 4.15)[0] < 1.375 / 2
    assert allowed_a(make_bench, 4.21)[0] == 0
    assert 0.2 < allowed_a(make_bench, 2.85)[1] < 5
    assert allowed_a(make_bench, 3.7, 5)[0] == pytest.approx(1.375 / 2, abs=0.05)
    assert allowed_a(make_bench, 3.7, 57) == (0, pytest.approx(3, abs=0.4))


@pytest.mark.parametrize("board", PORTS)
def test_precharge_waits_for_the_loads_voltage(make_bench, board):
    bench = make_bench(voltage_v=LEVEL, hardware={"precharge": True}, board=board)
    bench.inject("power_cycle", for_s=10)
    bench.run_until(lambda: bench.plant.outputs["precharge"], step_s=0.01)
    assert bench.switches == CHARGE_ONLY
    assert 0.4 < bench.run_until(lambda: bench.switches == CLOSED, step_s=0.01) < 0.65  # 2.3 x 0.2 s
    assert not bench.plant.outputs["precharge"]


def test_precharge_into_a_short_gives_up_after_three_retries(make_bench):
    bench = make_bench(
        voltage_v=LEVEL, hardware={"precharge": True}, event=[{"at_s": 0, "fault": "load_short"}]
    )
    bench.always(lambda: bench.switches == CHARGE_ONLY, 70, step_s=0.1)
    tries = [detail for name, detail in bench.log if name == "precharge"]
    assert len(tries) == 4
    assert tries[-1].endswith("latched")
    assert not bench.plant.outputs["precharge"]


def test_calibration_removes_an_offset_and_sets_the_gain(make_bench):
    bench = make_bench(voltage_v=LEVEL, capacity_ah=3, plant={"current_offset_ma": 150})
    assert bench.ask("calibrate 0")["settings"]["current_zero_bp"] == pytest.approx(150 / 15300 * 1e4, abs=5)
    assert bench.console("calibrate -5000").startswith("error: needs 5 to 100 %")
    bench.set(current_a=-5)
    assert bench.ask("calibrate -5100")["settings"]["current_gain_bp"] == pytest.approx(10200, abs=25)
    assert bench.ask("status")["current_ma"] == pytest.approx(-5100, abs=70)
