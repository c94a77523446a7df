"""Field failures 1 to 15: ways in which other BMS firmware has failed its users.

A test's name starts with the number of its failure. Number 12 is in test_storage.py, 13 in test_console.py,
and 15 with the charger's tests. The later ones are in the files named like this, and test_usable_charge.py.
"""

import numpy as np
import pytest

from evencell import Bench
from evencell.sim.scenario import Event
from rig import BOARDS, LEVEL, LFP, PORTS, scenario


def heavy_transfer(make_bench, volts):
    keys = {"circuit": {"loop_mohm": 25}, "plant": {"lead_mohm": 30}, "settings": {"peak_limit_ma": 30000}}
    bench = make_bench(voltage_v=volts, capacity_ah=50, **keys)
    bench.run(8.5)
    assert max(map(abs, bench.plant.now().stage_a)) > 3.5
    return bench


def test_1_lead_drops_reach_neither_decisions_nor_protection(make_bench):
    bench = heavy_transfer(make_bench, [4.18, 3.78, 4.18, 3.78])
    assert min(bench.plant.stack.chips[0].cell_v[:4]) < 3.85 < 4.2 < max(bench.plant.stack.chips[0].cell_v)
    for _ in range(10):
        bench.run(2.9)
        truth = [1000 * cell.emf_v for cell in bench.plant.now().cells]
        assert bench.ask("cells")["cell_mv"] == pytest.approx(truth, abs=5)
    assert bench.log == [("reset", "power_on")]


@pytest.mark.parametrize("offset_s", [0, 0.3, 0.52, 0.8])
def test_1_a_real_overvoltage_hidden_by_the_leads_still_trips_on_time(make_bench, offset_s):
    bench = heavy_transfer(make_bench, [4.18, 3.78, 4.18, 3.78])
    bench.run(offset_s)
    bench.set_cell(1, 1.02)
    assert bench.run_until(lambda: bench.switches == (0, 1) and bench.gates_low) <= 1.15


def test_2_interference_stops_the_stage_early_and_the_third_time_latches(bench):
    bench.inject("spi_interference")
    for _ in range(3):
        bench.run_until(lambda: bench.switching)
        assert bench.run_until(lambda: bench.gates_low) <= 0.35
        assert bench.switches == (1, 1)
    bench.always(lambda: bench.gates_low and bench.switches == (1, 1), 120, step_s=0.25)
    assert [name for name, _ in bench.log] == ["reset"] + ["interference"] * 3
    assert bench.log[-1][1] == "the monitor link failed while a stage switched, latched"


@pytest.mark.parametrize("profile", ["half-bridge-4s", "hierarchical-8s", "passive-16s", "flyback-3s"])
def test_3_a_top_balanced_lfp_pack_keeps_its_balance_through_partial_cycles(make_bench, profile):
    capacities = [0.975, 1.025, 1.0, 0.99]
    flaws = {"resistance_spread_pct": 30, "cell_offset_mv": 5}
    socs = [100 - 20 / ah for ah in capacities]
    bench = make_bench(profile, soc_pct=socs, capacity_ah=capacities, plant=flaws, **LFP)
    for amps, seconds in (-2, 900), (0, 60), (2, 900), (0, 140):
        bench.set(current_a=amps)
        bench.run(seconds)
    assert bench.plant.balanced_us < 0  # no gate ever switched
    room_ah = [(1 - soc) * ah for soc, ah in zip(bench.socs, capacities, strict=True)]
    assert np.ptp(room_ah) < 1e-4


@pytest.mark.parametrize(
    ("cells", "tap"), [(4, 0), (4, 1), (4, 2), (4, 4), (3, 1), (12, 6), (12, 0), (12, 12)]
)
@pytest.mark.parametrize("from_boot", [False, True])
def test_4_a_loose_tap_is_named_and_stops_everything(make_bench, cells, tap, from_boot):
    volts = [3.72 + 0.05 * (i % 3 - 1) for i in range(cells)]
    fault = {"at_s": 0 if from_boot else 8.25, "fault": "open_tap", "tap": tap}
    bench = make_bench(voltage_v=volts, event=[fault])
    bench.run_to(fault["at_s"] + 0.15)
    bench.always(lambda: bench.all_off, 20, step_s=0.25)
    assert f"active: open_tap: tap {tap}" in bench.console("faults")
    assert [name for name, _ in bench.log if name not in ("reset", "stale")][:1] == ["open_tap"]


def test_4_an_intermittent_tap_keeps_everything_off_until_it_is_mended(bench):
    bench.run_until(lambda: bench.switching)
    for _ in range(10):
        bench.inject("open_tap", for_s=0.12, tap=2)
        bench.run(0.15)
        bench.always(lambda: bench.all_off, 3)
    bench.run_until(lambda: bench.switching and bench.switches == (1, 1))


def test_4_a_tap_that_jumps_only_a_little_is_caught_too(make_bench):
    bench = make_bench(voltage_v=LEVEL)
    bench.plant.stack.chips[0]._offsets_v[1:3] = [0.2, -0.2]
    bench.run(0.15)
    bench.always(lambda: bench.all_off, 20, step_s=0.5)
    assert ("open_tap", "tap 2") in bench.log


def test_4_a_tap_that_was_loose_unnoticed_does_not_lock_the_pack_once_it_is_mended(make_bench):
    bench = make_bench(voltage_v=LEVEL)
    bench.plant.stack.chips[0]._offsets_v[1:3] = [0.2, -0.2]
    bench.inject("power_cycle")
    bench.run(5)
    bench.plant.stack.chips[0]._offsets_v[1:3] = [0, 0]
    bench.always(lambda: bench.switches == (1, 1), 10, step_s=0.5)


@pytest.mark.slow
def test_5_an_hour_of_noise_is_retried_and_total_noise_is_a_link_fault(make_bench):
    bench = make_bench(voltage_v=[3.9, 3.8, 3.6, 3.5])
    bench.inject("spi_noise", rate=0.02)
    pack = bench.runtime.app.pack
    bench.always(lambda: bench.switches == (1, 1) and min(pack.cell_mv) > 3490, 3600, step_s=1)
    assert 1200 < bench.ask("status")["retries"] < 1700  # 2 % of two frames a tick
    assert bench.log == [("reset", "power_on")]
    bench.inject("spi_noise", rate=1)
    assert bench.run_until(lambda: bench.all_off) <= 1


@pytest.mark.parametrize("kind", ["monitor_silent", "monitor_zeros"])
@pytest.mark.parametrize("board", BOARDS)
def test_6_nothing_closes_without_a_monitor(make_bench, board, kind):
    bench = make_bench(board=board, event=[{"at_s": 0, "fault": kind, "for_s": 20}])
    bench.always(lambda: bench.all_off, 15, step_s=0.1)
    status = bench.ask("status")
    assert status["stale"]
    assert status["monitor"] == "no answer from BQ76PL536A monitor 1 of 1"
    bench.run_until(lambda: bench.switches == (1, 1))


def test_6_a_monitor_lost_while_charging_leaves_old_values_marked_stale(make_bench):
    bench = make_bench(voltage_v=LEVEL, event=[{"at_s": 0, "current_a": 1}])
    bench.run(5)
    bench.inject("monitor_silent")
    bench.run(1.2)
    assert bench.plant.now().current_a == 0
    assert bench.console("cells").startswith("stale")
    assert min(bench.ask("cells")["cell_mv"]) > 3700


@pytest.mark.parametrize(("kind", "word"), [("thermistor_open", "open"), ("thermistor_short", "shorted")])
def test_7_a_failed_thermistor_is_a_sensor_fault_not_frost_or_fire(make_bench, kind, word):
    bench = make_bench(voltage_v=LEVEL)
    bench.inject(kind, channel=2)
    bench.run(10)
    assert bench.log[1] == ("thermistor", f"monitor 1 TS2 {word}")
    assert not [name for name, _ in bench.log if "hot" in name or "cold" in name]
    assert bench.ask("cells")["temp_dc"] == [pytest.approx(250, abs=3), None]


def test_7_an_unfitted_channel_is_ignored_by_setting_and_the_other_still_blocks_charging(make_bench):
    bench = make_bench(voltage_v=LEVEL, event=[{"at_s": 0, "fault": "thermistor_open", "channel": 2}])
    assert bench.all_off
    bench.console("set thermistors 1")
    bench.run_until(lambda: bench.switches == (1, 1))
    bench.set(temperature_c=-5)
    bench.run(3)
    assert bench.faults == ["charge_cold"]


def soc_error(bench):
    reading = bench.ask("cells")
    errors = np.array(reading["soc"]) / 100 - 100 * np.array(bench.socs)
    return np.abs(errors).max(), max(reading["soc_sigma"]) / 100


def test_8_rests_correct_the_drift_of_a_sensor_offset(make_bench):
    """20 mA on 0.25 Ah drifts as much in an hour as on 3 Ah in half a day; test_estimator.py runs days."""
    bench = make_bench(
        "passive-16s", cell="ncr18650pf", soc_pct=[70] * 3, capacity_ah=0.25, plant={"current_offset_ma": 20}
    )
    for amps, seconds in [(-0.2, 300), (0, 400), (0.2, 300), (0, 800)] * 2:
        bench.set(current_a=amps)
        bench.run(seconds)
    assert soc_error(bench)[0] < 2.5  # counting alone is 8 points off


def test_8_a_20_ma_load_on_100_ah_is_counted(make_bench):
    sensor = {"hardware": {"current_range_ma": 20_000}, "plant": {"current_offset_ma": 0}}
    bench = make_bench("passive-16s", soc_pct=[60] * 3, capacity_ah=100, **sensor)
    counted = []
    pack = bench.runtime.app.pack
    bench.set(current_a=-0.02)
    bench.always(lambda: counted.append(pack.current_ma) or True, 200, step_s=0.1)
    assert np.mean(counted) == pytest.approx(-20, abs=2)


def test_9_a_wandering_current_at_full_voltage_is_full_and_never_more(make_bench):
    bench = make_bench(
        "passive-16s", voltage_v=[3.595] * 3, capacity_ah=100, hardware={"current_range_ma": 100_000}
    )
    for i in range(20):
        bench.set(current_a=(0.3, -0.5, 0.3, -0.1)[i % 4])
        bench.run(15)
        assert max(bench.ask("cells")["soc"]) <= 10_000
    assert min(bench.ask("cells")["soc"]) >= 9990
    bench.set(current_a=-50)
    bench.run(144)
    assert bench.ask("status")["soc"] == pytest.approx(9800, abs=40)


@pytest.mark.parametrize("board", PORTS)
@pytest.mark.parametrize("how", ["power_on", "watchdog", "soft_reset"])
def test_10_soc_faults_and_the_cause_survive_a_reset(make_bench, board, how):
    bench = make_bench("passive-16s", soc_pct=[99.9] * 3, board=board)
    bench.chassis.has_backup_battery = True  # without one, a pyboard's SOC can be two days old
    bench.inject("open_tap", for_s=0.2, tap=1)
    bench.run(10)
    bench.apply(Event(0, {"current_a": -5}, for_s=0.169 * 2.578 * 3600 / 5))
    bench.run(500)
    if how == "soft_reset":
        bench.type("\x03")
        bench.run(3)
        bench.type("\x04")
    else:
        bench.inject("power_cycle" if how == "power_on" else "hang")
    bench.run(10)
    assert bench.socs[0] == pytest.approx(0.83, abs=0.002)
    assert soc_error(bench)[0] < 1
    assert bench.log[-2:] == [("open_tap", "tap 1"), ("reset", how)]

    other = make_bench("passive-16s", soc_pct=[8] * 3, board=board)
    other.chassis.has_backup_battery = True
    other.chassis.files, other.chassis.backup = bench.chassis.files, bench.chassis.backup
    other.inject("power_cycle")
    other.run(15)
    assert soc_error(other)[0] < 10  # the saved value is 75 points off


def story(ticks_start_ms):
    events = [{"at_s": 4, "current_a": -14, "for_s": 3}, {"at_s": 6, "temperature_c": 50, "for_s": 3}]
    pack = scenario(hardware={"precharge": True}, plant={"ticks_start_ms": ticks_start_ms}, event=events)
    with Bench(pack) as bench:
        seen = []
        bench.always(lambda: seen.append((dict(bench.plant.outputs), bench.switching)) or True, 24)
        return seen


def test_11_the_tick_wrap_changes_nothing_wherever_it_falls():
    expected = story(0)
    assert len({str(outputs) for outputs in expected}) > 5
    for wrap_s in 0.3, 7.5, 10, 14, 18.3:  # in precharge, two delays, a dwell and a second precharge
        assert story(2**30 - round(1000 * wrap_s)) == expected


@pytest.mark.parametrize("days", [7, 13])
def test_11_an_expired_timer_stays_expired_for_days(make_bench, days):
    """Each tick here lasts ten minutes to the firmware's timers, so that days pass in seconds."""
    bench = make_bench(voltage_v=LEVEL, event=[{"at_s": 0, "fault": "monitor_silent"}])
    app = bench.runtime.app
    tick = app.tick
    app.tick = lambda _: tick(600_000)
    app.store.each_second = lambda: None
    bench.always(lambda: bench.all_off and app.protection.stale(app.pack), days * 14.5, step_s=5)
    assert app.store.uptime_s >= days * 86400
    assert app.pack.age_ms < 2**30


def test_14_an_overload_gets_three_spaced_retries_and_then_a_latch(make_bench):
    bench = make_bench(voltage_v=[4.0] * 4)
    bench.set(current_a=-15.3)  # 150 %
    bench.run_until(lambda: bench.switches == (1, 0), within_s=1.2)
    for _ in range(3):
        assert bench.run_until(lambda: bench.switches == (1, 1)) >= 9.9
        bench.run_until(lambda: bench.switches == (1, 0), within_s=1.2)
    bench.always(lambda: bench.switches == (1, 0), 700, step_s=0.5)
    assert "(latched)" in bench.console("faults")


def test_14_a_voltage_fault_releases_after_its_dwell_and_the_helpful_way_stays_open(make_bench):
    bench = make_bench(voltage_v=[4.15] * 4, event=[{"at_s": 0, "current_a": 2.5}])
    bench.run_until(lambda: bench.switches == (0, 1), within_s=60)
    bench.always(lambda: bench.switches == (0, 1), 20)  # back under the limit, but not by enough
    bench.set(current_a=-3)
    assert 5 <= bench.run_until(lambda: bench.switches == (1, 1)) < 5.5


def test_10_a_reset_while_balancing_does_not_move_the_estimate(make_bench):
    bench = make_bench(capacity_ah=1.1)
    bench.run(200)
    bench.console("reset")
    bench.run(8)
    assert soc_error(bench)[0] < 0.7
