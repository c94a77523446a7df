"""Field failures 17 and 18: a welded switch, and a current sensor that is wired backwards."""

import pytest

from rig import CHARGE_ONLY, CLOSED, LEVEL, LFP, NCR, PASSIVE, trips


@pytest.mark.parametrize("cell", [NCR, LFP], ids=["NCR", "LFP"])
@pytest.mark.parametrize(("way", "soc_pct", "amps"), [("charge", 99, 1.5), ("discharge", 1, -1.5)])
def test_17_current_through_a_welded_switch_names_it_and_opens_both(make_bench, cell, way, soc_pct, amps):
    bench = make_bench(PASSIVE, soc_pct=[soc_pct] * 4, plant={"current_offset_ma": -20}, **cell)
    bench.inject(f"{way}_switch_welded")
    bench.set(current_a=amps)
    bench.run_until(lambda: bench.switches != CLOSED, 400, 0.25)
    assert bench.run_until(lambda: bench.all_off) < 3.3
    bench.run(3)
    bench.set(current_a=0)
    bench.inject("power_cycle")
    bench.always(lambda: bench.all_off, 20, step_s=0.5)
    assert [name for name in bench.faults if "welded" in name] == [f"{way}_switch_welded"]


def test_17_a_weld_is_found_when_the_board_boots_with_the_current_flowing(make_bench):
    bench = make_bench(PASSIVE, voltage_v=[3.62] * 4)
    bench.inject("charge_switch_welded")
    bench.set(current_a=1)
    bench.inject("power_cycle")
    bench.run(15)
    assert "charge_switch_welded" in bench.faults


def test_17_a_current_too_small_to_measure_shows_in_the_full_cell(make_bench):
    bench = make_bench(PASSIVE, voltage_v=[3.64] * 4, settings={"balance_auto": 0})
    bench.inject("charge_switch_welded")
    bench.set(current_a=0.15)
    bench.run_until(lambda: bench.all_off, 1500, 2)
    assert max(bench.volts) < 3.77
    assert "charge_switch_welded" in bench.faults


def test_17_a_flat_cell_that_leaks_is_no_weld(make_bench):
    flaws = {"current_offset_ma": -60, "leak_ma": [0, 0, 50, 0]}
    bench = make_bench(PASSIVE, voltage_v=[3, 3, 2.45, 3], plant=flaws, **NCR)
    bench.always(lambda: bench.switches == CHARGE_ONLY, 100, step_s=1)


@pytest.mark.parametrize("offset_ma", [300, -300])
def test_17_a_sensors_offset_is_no_weld(make_bench, offset_ma):
    bench = make_bench(voltage_v=LEVEL, plant={"current_offset_ma": offset_ma})
    bench.inject("thermistor_open", for_s=20)
    bench.run(30)
    assert trips(bench) == ["thermistor"]
    assert bench.switches == CLOSED


@pytest.mark.parametrize(
    ("cell", "amps", "reversed_s"),
    [(NCR, 7.5, 0), (NCR, -0.6, 0), (LFP, 1, 0), (LFP, -2.5, 0), (LFP, 1.3, 60)],
)
def test_18_a_reversed_sensor_is_a_sensor_fault_and_latches(make_bench, cell, amps, reversed_s):
    events = [{"at_s": 10, "current_a": amps}, {"at_s": reversed_s, "fault": "current_reversed"}]
    bench = make_bench(PASSIVE, soc_pct=[45] * 4, event=events, **cell)
    bench.run_to(max(reversed_s, 10))
    assert bench.run_until(lambda: bench.all_off) < 4
    bench.run(60)
    assert bench.log[-1] == ("current_sensor", "the voltage contradicts it; is it reversed?, latched")


def test_18_a_reversed_sensor_shows_under_a_charger_that_starts_softly(make_bench):
    ramp = [{"at_s": 30 + i, "current_a": i / 50} for i in range(100)]
    bench = make_bench(
        PASSIVE, soc_pct=[45] * 4, event=[{"at_s": 0, "fault": "current_reversed"}, *ramp], **NCR
    )
    bench.run_until(lambda: bench.all_off, 130, 0.5)
    assert trips(bench) == ["current_sensor"]


@pytest.mark.parametrize("profile", [PASSIVE, "half-bridge-4s"])
def test_18_it_shows_while_a_balancer_runs(make_bench, profile):
    ramp = [{"at_s": 30 + i, "current_a": 7 * i / 30} for i in range(31)]
    events = [{"at_s": 0, "fault": "current_reversed"}, *ramp]
    bench = make_bench(profile, soc_pct=[50, 50, 62, 50], event=events, **NCR)
    bench.run_until(lambda: bench.switching)
    bench.run_until(lambda: bench.all_off, 60, 0.5)
    assert trips(bench) == ["current_sensor"]


@pytest.mark.parametrize("phase_s", [0, 0.25, 0.5, 0.75])
def test_18_an_inrush_that_rails_the_sensor_is_not_a_reversal(make_bench, phase_s):
    bench = make_bench(PASSIVE, soc_pct=[60] * 4, **NCR)
    for _ in range(2):
        bench.run(5 + phase_s)
        bench.set(current_a=-18)
        bench.inject("current_sensor", for_s=0.3)
        bench.run(0.3)
        bench.set(current_a=-3)
        bench.always(lambda: bench.switches == CLOSED, 6, step_s=0.25)
        bench.set(current_a=0)


def test_18_calibrate_says_reversed_and_a_setting_puts_it_right(make_bench):
    reversed_ = [{"at_s": 0, "fault": "current_reversed"}]
    bench = make_bench(PASSIVE, soc_pct=[45] * 4, event=reversed_, plant={"current_offset_ma": 100}, **NCR)
    bench.console("calibrate 0")
    bench.set(current_a=-3)
    assert bench.console("calibrate -3000") == "error: the sensor is reversed: set current_reversed 1"
    bench.run_until(lambda: bench.all_off)
    assert "reversed" in bench.console("calibrate -3000")
    bench.console("set current_reversed 1")
    bench.run_until(lambda: bench.switches == CLOSED)
    assert bench.ask("calibrate -3000")["settings"]["current_gain_bp"] == pytest.approx(10000, abs=60)
    bench.always(lambda: bench.switches == CLOSED, 30, step_s=0.5)
    assert bench.ask("status")["current_ma"] == pytest.approx(-3000, abs=60)
