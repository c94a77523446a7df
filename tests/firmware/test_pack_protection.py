"""Field failures 16 to 25: protecting packs that sag, differ, and are wired or used wrongly."""

import itertools

import numpy as np
import pytest

OPEN, CHARGE_ONLY, DISCHARGE_ONLY, CLOSED = (0, 0), (1, 0), (0, 1), (1, 1)
NCR, LFP = {"cell": "ncr18650pf"}, {"cell": "a123-26650"}
PASSIVE = "passive-16s"
ACTIVE = {"half-bridge-4s": 4, "hierarchical-8s": 4, "flyback-3s": 4, "charger-5s": 5}


def at(celsius):
    return [{"at_s": 0, "temperature_c": celsius}]


def openings_s(bench, switch, for_s, step_s=0.25):
    """The times at which this switch opens, 0 being the charge switch."""
    seen = [(bench.time_s, bench.switches[switch])]
    bench.always(lambda: seen.append((bench.time_s, bench.switches[switch])) or True, for_s, step_s)
    return [time_s for (_, before), (time_s, now) in itertools.pairwise(seen) if before > now]


def names(bench):
    return [name for name, _ in bench.log if name != "reset"]


def sagging(make_bench):
    bench = make_bench(PASSIVE, soc_pct=[20] * 4, event=at(5), **NCR)
    bench.set(current_a=-6)
    return bench


def test_16_a_load_on_a_sagging_pack_gets_three_spaced_retries_and_then_waits_for_a_charge(make_bench):
    bench = sagging(make_bench)
    opened_s = openings_s(bench, 1, 900)
    assert len(opened_s) == 4
    assert np.all(np.diff(opened_s) > [5, 20, 80])
    bench.inject("power_cycle")
    bench.always(lambda: bench.switches[1] == 0, 20, step_s=0.5)
    bench.set(current_a=1)
    assert bench.run_until(lambda: bench.switches == CLOSED, 130, 1) > 100  # 1 % of 3 Ah takes 108 s
    bench.set(current_a=0)
    bench.run(70)
    bench.inject("power_cycle")
    bench.run(5)
    assert bench.switches == CLOSED


@pytest.mark.slow
def test_16_a_small_charger_undoes_it_too_and_a_sensors_offset_does_not(make_bench):
    bench = make_bench(PASSIVE, soc_pct=[15] * 4, event=at(-10), plant={"current_offset_ma": 150}, **LFP)
    bench.set(current_a=-9)
    bench.run(500)
    bench.set(current_a=0, temperature_c=25)
    bench.always(lambda: bench.switches[1] == 0, 900, step_s=5)
    bench.set(current_a=0.15)
    bench.run_until(lambda: bench.switches == CLOSED, 1500, 5)


def test_16_a_pack_that_was_filled_elsewhere_is_not_locked_out(make_bench):
    bench = sagging(make_bench)
    bench.run(400)
    assert "(latched)" in bench.console("faults")
    bench.inject("power_cycle", for_s=2)
    for cell in 1, 2, 3, 4:
        bench.set_cell(cell, 0.995)
    bench.set(current_a=0)
    bench.run(1)
    bench.run_until(lambda: bench.switches == CLOSED)


def test_16_a_charger_that_lifts_a_cool_pack_over_its_limit_is_retried_ever_more_slowly(make_bench):
    bench = make_bench(PASSIVE, soc_pct=[90] * 4, event=at(11), plant={"resistance_pct": 200}, **NCR)
    bench.set(current_a=2.7)
    assert 3 <= len(openings_s(bench, 0, 900)) <= 6
    assert set(names(bench)) <= {"overvoltage", "chip_overvoltage"}


def test_16_a_load_that_takes_the_monitors_supply_away_is_retried_ever_more_slowly(make_bench):
    bench = make_bench(PASSIVE, soc_pct=[30] * 3, event=at(-15), **NCR)
    bench.set(current_a=-9)
    assert 3 <= len(openings_s(bench, 1, 600)) <= 7
    assert {"monitor_lost", "monitor_reset"} & set(names(bench))


def test_16_a_cause_that_comes_and_goes_does_not_make_the_switches_chatter(make_bench):
    flickers = [{"at_s": 10 * i, "fault": "thermistor_open", "for_s": 2} for i in range(60)]
    bench = make_bench(voltage_v=[3.7] * 4, event=flickers[1:])
    assert len(openings_s(bench, 0, 600)) == 4
    bench.run_until(lambda: bench.switches == CLOSED)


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
    bench = make_bench(voltage_v=[3.7] * 4, plant={"current_offset_ma": offset_ma})
    bench.inject("thermistor_open", for_s=20)
    bench.run(30)
    assert names(bench) == ["thermistor"]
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
    assert names(bench) == ["current_sensor"]


@pytest.mark.parametrize("profile", [PASSIVE, "half-bridge-4s"])
def test_18_it_shows_while_a_balancer_runs(make_bench, profile):
    ramp = [{"at_s": 30 + i, "current_a": 7 * i / 30} for i in range(31)]
    events = [{"at_s": 0, "fault": "current_reversed"}, *ramp]
    bench = make_bench(profile, soc_pct=[50, 50, 62, 50], event=events, **NCR)
    bench.run_until(lambda: bench.switching)
    bench.run_until(lambda: bench.all_off, 60, 0.5)
    assert names(bench) == ["current_sensor"]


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


@pytest.mark.parametrize(("cell", "others_v"), [(NCR, 3.1), (LFP, 2.9)], ids=["NCR", "LFP"])
def test_19_a_cell_left_far_down_is_never_charged(make_bench, cell, others_v):
    bench = make_bench(PASSIVE, voltage_v=[others_v, others_v, 1.2, others_v], **cell)
    bench.set(current_a=2.85)
    bench.always(lambda: bench.all_off, 20, step_s=0.25)
    bench.console("clear")
    bench.set_cell(3, 0.1)  # by some other means
    bench.always(lambda: bench.all_off, 20, step_s=0.5)
    assert bench.faults == ["deep_discharge"]
    bench.set(current_a=0)
    bench.console("clear")
    bench.run_until(lambda: bench.switches == CLOSED)


@pytest.mark.parametrize(("volts", "celsius"), [(2.2, 25), (3.5, 1)], ids=["low", "cold"])
def test_19_a_source_that_ignores_a_low_or_cold_cell_is_cut_off_and_a_gentle_one_is_not(
    make_bench, volts, celsius
):
    bench = make_bench(PASSIVE, voltage_v=[3.4, 3.4, volts, 3.4], event=at(celsius), **NCR)
    assert 50 < bench.ask("status")["charge_limit_ma"] <= 290
    bench.set(current_a=2.75)
    opened_s = openings_s(bench, 0, 30)
    assert opened_s[0] < 6
    assert "charge_too_fast" in bench.faults
    bench.set(current_a=2.75, obeys_after_s=3)
    bench.run_until(lambda: bench.switches[0], 60, 0.5)
    bench.always(lambda: bench.switches[0] and (bench.current_a <= 0.29 or min(bench.volts) > 2.69), 600, 1)
    assert min(bench.volts) > 2.8


def test_19_a_charger_that_waits_at_boot_is_cut_off_too(make_bench):
    bench = make_bench(PASSIVE, voltage_v=[3.4, 3.4, 2.45, 3.4], **NCR)
    bench.inject("power_cycle")
    bench.set(current_a=2.75)
    bench.run(10)
    assert "charge_too_fast" in bench.faults


def test_19_tighter_settings_make_no_cell_low_or_cold(make_bench):
    tighter = {"undervoltage_mv": 3300, "empty_mv": 3400, "charge_min_c": 20}
    bench = make_bench(PASSIVE, voltage_v=[3.25] * 4, event=at(22), settings=tighter, **NCR)
    bench.set(current_a=1.375)
    bench.always(lambda: bench.switches[0], 30, step_s=0.5)


def test_19_a_balancer_keeps_to_what_cold_cells_can_take(make_bench):
    bench = make_bench(voltage_v=[3.9, 3.9, 3.9, 3.55], event=at(1))
    bench.always(lambda: bench.gates_low, 15)
    assert "cell 4" in bench.ask("status")["balance_reason"]


def test_19_a_cell_that_only_sags_far_under_load_is_not_taken_for_dead(make_bench):
    bench = make_bench(
        PASSIVE, soc_pct=[20] * 4, event=at(-15), plant={"resistance_pct": [100, 200, 100, 100]}, **NCR
    )
    bench.set(current_a=-6)
    bench.run_until(lambda: min(bench.volts) < 1.5, 3)
    bench.run(30)
    assert "deep_discharge" not in names(bench)
    assert "undervoltage" in names(bench)


@pytest.mark.parametrize("profile", ACTIVE)
@pytest.mark.parametrize("high_v", [4.26, 4.32], ids=["over", "over the monitor's limit"])
def test_20_a_balancer_unlocks_a_pack_with_one_cell_over_its_limit(make_bench, profile, high_v):
    bench = make_bench(profile, voltage_v=[high_v] + [4.0] * (ACTIVE[profile] - 1), capacity_ah=0.5)
    bench.run_until(lambda: max(bench.volts) > high_v + 0.002 or bench.switches == CLOSED, 900, 0.5)
    assert bench.switches == CLOSED


def test_20_the_charger_equalizes_such_a_pack_while_it_is_plugged_in_and_then_charges(make_bench):
    plugged = [{"at_s": 0, "mains_v": 100}]
    bench = make_bench("charger-5s", voltage_v=[4.26, 4.0, 4.0, 4.0, 4.0], capacity_ah=1, event=plugged)
    bench.run_until(lambda: bench.plant.now().converter.charger_a > 0.1, 900, 1)
    assert max(bench.volts) < 4.2


@pytest.mark.parametrize("profile", ["half-bridge-4s", "flyback-3s"])
def test_20_no_balancer_feeds_a_second_cell_that_is_at_its_limit(make_bench, profile):
    bench = make_bench(profile, voltage_v=[4.4, 4.26, 4.26, 4.26])
    bench.always(lambda: bench.gates_low, 20)
    assert bench.ask("status")["balance_reason"] == "it would harm cell 2, which is at a limit"


def test_20_a_balancer_stops_for_good_if_the_cell_rises_anyway(make_bench):
    bench = make_bench(voltage_v=[4.26, 4.0, 4.0, 4.0])
    bench.run_until(lambda: bench.switching)
    bench.set_cell(1, bench.socs[0] + 0.01)
    bench.run_until(lambda: bench.gates_low, 1.2)
    bench.run(0.2)
    bench.always(lambda: bench.gates_low, 30, step_s=0.1)


def test_20_a_balancer_feeds_the_cell_that_ran_empty(make_bench):
    bench = make_bench(soc_pct=[0, 8, 8, 8], settings={"peak_limit_ma": 10000, "balance_auto": 0})
    bench.set(current_a=-0.3)
    bench.run_until(lambda: bench.switches == CHARGE_ONLY, 900, 1)
    bench.console("balance auto")
    bench.run_until(lambda: bench.plant.now().stage_a[0] > 0.2 and bench.switches == CHARGE_ONLY)


@pytest.mark.slow
@pytest.mark.parametrize("capacity_ah", [4.8, 230])
def test_21_a_bleed_that_works_may_take_longer_than_its_time_limit(make_bench, capacity_ah):
    keys = {"capacity_ah": capacity_ah, "settings": {"balance_limit_h": 1}}
    bench = make_bench(PASSIVE, voltage_v=[4.17, 4.07, 4.07], **keys, **NCR)
    bench.run(3700)
    assert bench.faults == []
    bench.run_until(lambda: bench.switching, 2)


@pytest.mark.slow
def test_21_a_bleed_that_does_nothing_under_a_load_still_meets_its_time_limit(make_bench):
    swings = [{"at_s": 50 * i, "current_a": 0.2 * (-1) ** i} for i in range(100)]
    bench = make_bench(
        PASSIVE,
        voltage_v=[4.17, 4.07, 4.07],
        capacity_ah=2,
        event=swings,
        settings={"balance_limit_h": 1},
        **NCR,
    )
    bench.inject("stage_dead")
    bench.run(4500)
    assert bench.log[-1] == ("no_effect", "not balanced within balance_limit_h, latched")


@pytest.mark.parametrize("amps", [12, -39], ids=["braking", "inrush"])
def test_22_short_pulses_pass_and_a_lasting_overload_latches(make_bench, amps):
    pulses = [{"at_s": 10 + 20 * i, "current_a": amps, "for_s": 2} for i in range(6)]
    bench = make_bench(PASSIVE, soc_pct=[60] * 3, capacity_ah=9, event=pulses, **NCR)
    bench.always(lambda: bench.switches == CLOSED, 140, step_s=0.25)
    bench.set(current_a=amps)
    assert len(openings_s(bench, int(amps < 0), 90)) == 4
    assert bench.log[-1][1].endswith("latched")


def test_22_calibration_does_not_turn_an_overload_into_a_pulse(make_bench):
    bench = make_bench(voltage_v=[4.0] * 4, settings={"current_gain_bp": 9400})
    bench.set(current_a=-25)
    bench.run_until(lambda: bench.switches == CHARGE_ONLY, 1.1)


def test_22_the_pulses_time_is_a_setting(make_bench):
    bench = make_bench(voltage_v=[3.7] * 4)
    bench.console("set pulse_ms 2000")
    bench.set(current_a=4)
    assert 1.85 <= bench.run_until(lambda: bench.switches == DISCHARGE_ONLY, step_s=0.01) <= 2.05


@pytest.mark.parametrize("late_s", [3, 5])
@pytest.mark.parametrize(
    ("cell", "soc_pct", "celsius", "amps"),
    [(NCR, 20, 0, -6), (NCR, 25, -15, -9), (LFP, 15, 0, -6), (NCR, 90, 12, 2.8), (LFP, 96, 25, 9)],
)
def test_23_equipment_that_obeys_late_settles_without_a_trip(
    make_bench, late_s, cell, soc_pct, celsius, amps
):
    flaws = {"resistance_pct": [100, 150, 100, 90], "current_offset_ma": 20}
    bench = make_bench(PASSIVE, soc_pct=[soc_pct] * 4, event=at(celsius), plant=flaws, **cell)
    bench.set(current_a=amps, obeys_after_s=late_s)
    flowed = []
    bench.always(lambda: flowed.append(bench.current_a / amps) or True, 300, step_s=1)
    assert set(names(bench)) <= {"charge_cold"}
    assert max(flowed) > 0.1
    assert max(flowed[30:] - np.minimum.accumulate(flowed[30:])) < 0.3  # no swing


def test_23_allowed_current_falls_at_once_and_recovers_slowly(make_bench):
    bench = make_bench(voltage_v=[4.0] * 4)
    bench.set(temperature_c=59)
    bench.run(0.2)
    assert bench.ask("status")["discharge_limit_ma"] < 1500
    bench.run(1)
    bench.set(temperature_c=25)
    bench.run(10)
    assert 1200 < bench.ask("status")["discharge_limit_ma"] < 3000
    bench.run(50)
    assert bench.ask("status")["discharge_limit_ma"] > 9000


@pytest.mark.parametrize("profile", ["half-bridge-4s", PASSIVE])
@pytest.mark.parametrize("jitter_ms", [2, 20])
@pytest.mark.parametrize(("soc", "within_s"), [(1.02, 1.0), (-0.015, 2.0)], ids=["over", "under"])
def test_25_late_ticks_leave_the_reaction_times_as_they_are(make_bench, profile, jitter_ms, soc, within_s):
    volts = [4.1, 4.0, 4.0, 4.0] if soc > 1 else [3.8, 3.9, 3.9, 3.9]
    for seed in range(6):
        bench = make_bench(profile, voltage_v=volts, plant={"tick_jitter_ms": jitter_ms, "seed": seed}, **NCR)
        bench.run_until(lambda b=bench: b.switching)
        bench.run(1.02 + 0.17 * seed)
        bench.set_cell(1, soc)
        assert bench.run_until(lambda b=bench: b.switches != CLOSED, step_s=0.01) <= within_s + 0.03
