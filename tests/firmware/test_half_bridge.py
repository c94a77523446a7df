import numpy as np
import pytest

import evencell
from evencell.sim.pack.cells import Cell


def balance(bench, within_s):
    bench.run_until(lambda: bench.switching)
    bench.run_until(lambda: bench.runtime.app.controller.state == "idle", within_s, step_s=10)


@pytest.mark.slow
def test_the_demo_pack_ends_within_10_mv_and_rests():
    result = evencell.simulate("half-bridge-4s")
    ended = result.summary["last_balancing_s"]
    assert result.summary["duration_s"] >= ended + 179
    assert 1000 * np.ptp(result.cells("v")[ended:], axis=1).max() <= 10
    before, after = result.cells("soc")[[0, -1]].sum(axis=1)
    assert after == pytest.approx(before, rel=0.03)  # moved, not burnt
    assert result.summary["faults"] == result.summary["violations"] == []


@pytest.mark.parametrize(
    ("volts", "within_mv"),
    [([3.98, 3.93, 3.88], 25), ([3.92, 3.94, 3.96, 3.93, 3.98], 25), ([3.94, 3.92, 3.925, 3.93] * 3, 10)],
)
def test_other_counts_converge_and_then_rest(make_bench, volts, within_mv):
    bench = make_bench(voltage_v=volts, capacity_ah=0.5)
    balance(bench, 6000)
    bench.always(lambda: bench.gates_low and bench.spread_mv <= within_mv, 300, step_s=2)
    assert bench.log == [("reset", "power_on")]


@pytest.mark.slow
def test_the_spread_stays_within_10_mv_however_long_the_cells_relax(make_bench):
    bench = make_bench(voltage_v=[4.1, 4.05, 4.0, 4.08], capacity_ah=1.1, plant={"seed": 2})
    balance(bench, 8000)
    rested_v = [Cell(bench.scenario.profile.cell, 1.1, soc).emf_v for soc in bench.socs]
    assert 1000 * np.ptp(rested_v) <= 10


@pytest.mark.slow
def test_a_monitor_with_offsets_does_not_keep_a_balanced_pack_running(make_bench):
    bench = make_bench(voltage_v=[3.93, 3.92, 3.92, 3.92], capacity_ah=0.2)
    bench.plant.stack.chips[0]._offsets_v[:2] = [0.005, -0.005]
    balance(bench, 6000)
    assert bench.spread_mv <= 10
    bench.always(lambda: bench.gates_low, 60, step_s=1)


def test_a_spread_inside_the_hysteresis_starts_nothing(make_bench):
    bench = make_bench(voltage_v=[3.70, 3.71, 3.705, 3.70])
    bench.always(lambda: bench.gates_low, 30, step_s=0.5)
    bench.console("set balance_start_mv 8 balance_stop_mv 4")
    bench.run_until(lambda: bench.switching)


def test_too_wide_a_spread_is_refused_with_its_peak_current(make_bench):
    bench = make_bench(voltage_v=[4.1, 3.8, 3.6, 3.5])
    bench.always(lambda: bench.gates_low, 15, step_s=0.5)
    status = bench.ask("status")
    assert status["balance"] == "refused"
    assert "predicted peak current 63" in status["balance_reason"]  # 0.6 V / 0.1 Ohm, and 0.36 A of ripple
    bench.console("set peak_limit_ma 7000")
    bench.run_until(lambda: bench.switching)
    bench.run(1)
    assert bench.plant.peak_a < 6.3


def test_a_cell_out_of_range_is_refused_by_number(make_bench):
    bench = make_bench(voltage_v=[3.1, 1.4, 3.1, 3.1])
    bench.always(lambda: bench.gates_low, 15, step_s=0.5)
    assert "cell 2 at 1" in bench.ask("status")["balance_reason"]


def test_stale_data_is_refused(bench):
    bench.run_until(lambda: bench.switching)
    bench.inject("monitor_silent")
    assert bench.run_until(lambda: bench.gates_low) <= 0.35
    bench.run(2)
    assert bench.ask("status")["balance_reason"].startswith("stale")


def test_a_new_frequency_takes_effect_while_running(bench):
    bench.run_until(lambda: bench.switching)
    bench.console("set frequency_hz 10000")
    bench.run_until(lambda: bench.plant.patterns[0].period_s == pytest.approx(1e-4, rel=1e-3), within_s=1.5)


def test_a_dead_stage_is_noticed_and_latched_off(make_bench):
    bench = make_bench(capacity_ah=0.3)
    bench.inject("stage_dead")
    bench.run(60)
    bench.always(lambda: bench.gates_low, 30, step_s=0.5)
    assert bench.log[-1] == ("no_effect", "cell 1 does not fall, latched")
    assert bench.switches == (1, 1)
