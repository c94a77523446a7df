"""Field failures 19 to 21: what chargers and balancers may do to a cell that is at a limit."""

import pytest

from rig import CHARGE_ONLY, CLOSED, LFP, NCR, PASSIVE, PLUGGED, at_celsius, openings_s, trips

ACTIVE = {"half-bridge-4s": 4, "hierarchical-8s": 4, "flyback-3s": 4, "charger-5s": 5}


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
    bench = make_bench(PASSIVE, voltage_v=[3.4, 3.4, volts, 3.4], event=at_celsius(celsius), **NCR)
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
    bench = make_bench(PASSIVE, voltage_v=[3.25] * 4, event=at_celsius(22), settings=tighter, **NCR)
    bench.set(current_a=1.375)
    bench.always(lambda: bench.switches[0], 30, step_s=0.5)


def test_19_a_balancer_keeps_to_what_cold_cells_can_take(make_bench):
    bench = make_bench(voltage_v=[3.9, 3.9, 3.9, 3.55], event=at_celsius(1))
    bench.always(lambda: bench.gates_low, 15)
    assert "cell 4" in bench.ask("status")["balance_reason"]


def test_19_a_cell_that_only_sags_far_under_load_is_not_taken_for_dead(make_bench):
    bench = make_bench(
        PASSIVE,
        soc_pct=[20] * 4,
        event=at_celsius(-15),
        plant={"resistance_pct": [100, 200, 100, 100]},
        **NCR,
    )
    bench.set(current_a=-6)
    bench.run_until(lambda: min(bench.volts) < 1.5, 3)
    bench.run(30)
    assert "deep_discharge" not in trips(bench)
    assert "undervoltage" in trips(bench)


@pytest.mark.parametrize("profile", ACTIVE)
@pytest.mark.parametrize("high_v", [4.26, 4.32], ids=["over", "over the monitor's limit"])
def test_20_a_balancer_unlocks_a_pack_with_one_cell_over_its_limit(make_bench, profile, high_v):
    bench = make_bench(profile, voltage_v=[high_v] + [4.0] * (ACTIVE[profile] - 1), capacity_ah=0.5)
    bench.run_until(lambda: max(bench.volts) > high_v + 0.002 or bench.switches == CLOSED, 900, 0.5)
    assert bench.switches == CLOSED


def test_20_the_charger_equalizes_such_a_pack_while_it_is_plugged_in_and_then_charges(make_bench):
    bench = make_bench("charger-5s", voltage_v=[4.26, 4.0, 4.0, 4.0, 4.0], capacity_ah=1, event=PLUGGED)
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
