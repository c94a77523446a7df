"""The charger-equalizer's firmware against the plant: whole charges, and equalizing."""

import bisect
import dataclasses

import numpy as np
import pytest

from charger_rig import amps, charger
from evencell.sim.pack import power_factor
from evencell.sim.scenario import load_scenario
from evencell.sim.simulation import Simulation
from evencell.sim.trace import record
from rig import PLUGGED, PORTS, needs_micropython, scenario


@pytest.mark.slow
def test_the_papers_five_cells_end_full_and_even(make_bench):
    """At 1 C, which is harder than the built-in scenario's 0.5 C and takes less time."""
    bench = make_bench("charger-5s", voltage_v=[3.08, 3.25, 3.33, 3.37, 3.44], capacity_ah=1.5, event=PLUGGED)
    rows = []
    while charger(bench)["charger"] != "done":
        assert bench.time_s < 9000
        bench.run(1)
        report = charger(bench)
        rows.append(
            (report["charger"], report["window"], amps(bench), report["charger_ma"], max(bench.volts))
        )
    assert list(dict.fromkeys(row[0] for row in rows)) == ["idle", "cc", "cv", "done"]
    assert max(row[4] for row in rows) < 4.21
    assert {row[1][1] - row[1][0] + 1 for row in rows if row[1]} == {1, 3, 5}
    steady = [b for a, b in zip(rows, rows[10:], strict=False) if a[:2] == b[:2] and b[0] == "cc" and b[2]]
    assert len(steady) > 2000
    assert [row[2] for row in steady] == pytest.approx([1.45] * len(steady), rel=0.05)  # 1 C of the rating
    assert [row[3] / 1000 for row in steady] == pytest.approx([row[2] for row in steady], rel=0.05)
    assert max(row[2] for row in rows) < 1.575  # in no change of window either
    bench.run(120)
    assert bench.spread_mv < 15 and min(bench.socs) > 0.99 and bench.gates_low
    assert np.array(bench.ask("cells")["soc"]) / 1e4 == pytest.approx(bench.socs, abs=0.02)
    assert bench.plant.balanced_us < 0 and bench.faults == []


@pytest.mark.parametrize(("name", "sink", "paper_v"), [("b1-b3", 2, 3.53), ("b1-b2", 1, 3.40)])
def test_the_papers_equalizing_runs_converge(name, sink, paper_v):
    """The first half hour. The last millivolts take another hour of short bursts and rests."""
    run = load_scenario(f"charger-5s-{name}")
    with Simulation(dataclasses.replace(run, duration_s=1800)) as simulation:
        result = record(simulation)
    volts, soc = result.cells("v"), result.cells("soc")
    assert result.summary["violations"] + result.summary["faults"] + result.summary["crashes"] == []
    resting = result.columns["balancing"] == 0
    assert abs(volts[resting, 0][-1] - volts[resting, sink][-1]) < (volts[0, 0] - volts[0, sink]) / 7
    assert volts[resting, 0][-1] == pytest.approx(paper_v, abs=0.15)  # the cells are not the paper's
    assert 0.38 < (soc[-1, sink] - soc[0, sink]) / (soc[0, 0] - soc[-1, 0]) < 0.53  # the paper's two shares
    assert 18 < result.summary["peak_current_a"] <= 20


@pytest.mark.parametrize("board", PORTS)
@pytest.mark.parametrize(
    ("volts", "moved"),
    [([3.8, 3.8, 3.8, 3.5, 3.65], [-1, -1, -1, 1, 0]), ([3.65, 3.5, 3.5, 3.5, 3.8], [0, 1, 1, 1, -1])],
)
def test_strings_are_equalized_as_one(make_bench, board, volts, moved):
    bench = make_bench("charger-5s", voltage_v=volts, board=board)
    bench.run_until(lambda: bench.switching)
    stage_a = bench.plant.now().stage_a
    assert list(np.sign(stage_a)) == moved
    assert bench.ask("cells")["stage_ma"] == pytest.approx(1000 * np.array(stage_a), rel=0.1)


def test_the_equalizing_on_time_follows_the_allowed_peak(make_bench):
    bench = make_bench("charger-5s", voltage_v=[3.8, 3.6, 3.5], settings={"peak_limit_ma": 12000})
    bench.run(10)
    assert 10.5 < bench.plant.peak_a <= 12


@pytest.mark.parametrize(("board", "hz"), [("pico", 50), ("pybv11", 60)])
def test_power_factor_from_the_firmwares_own_on_times(make_bench, board, hz):
    bench = make_bench("charger-5s", voltage_v=[3.6] * 5, board=board)
    plant, times, on_s = bench.plant, [], []
    set_gates = plant.set_gates

    def watch(patterns):
        if not on_s or patterns[0].on_time_s("S1") != on_s[-1]:
            times.append(bench.clock.now_us / 1e6)
            on_s.append(patterns[0].on_time_s("S1"))
        set_gates(patterns)

    plant.set_gates = watch
    bench.set(mains_v=100, mains_hz=hz)
    bench.run(12)
    assert (charger(bench)["pfc"], charger(bench)["mains_hz"]) == ("running", hz)
    starts = [time for time, on in zip(times, on_s, strict=True) if on]
    assert len(starts) > 10
    degrees_off_a_crossing = [180 * abs(2 * hz * time - round(2 * hz * time)) for time in times]
    assert max(degrees_off_a_crossing) < 8

    # The mains cycles around the last change. A real board needs time to restart the stage: allow 1.5 ms.
    origin = int(starts[-1] * hz - 1.5) / hz

    def replay(time_s):
        restarting = 0 <= origin + time_s - starts[-1] < 1.5e-3
        return 0 if restarting else on_s[bisect.bisect(times, origin + time_s) - 1]

    supply, period_s = plant.converter.supply(sum(bench.volts)), plant.patterns[0].period_s
    steady = power_factor.measure(supply, period_s, lambda _: on_s[-1], 1)
    assert steady.discontinuous and steady.power_factor >= 0.99 and steady.thd < 0.02
    assert 0.99 <= power_factor.measure(supply, period_s, replay).power_factor < steady.power_factor


def test_the_summary_has_the_power_factor_and_the_trace_the_current():
    with Simulation(scenario("charger-5s", 15, voltage_v=[3.6] * 5, event=PLUGGED)) as simulation:
        result = record(simulation)
    assert result.summary["power_factor"] >= 0.99
    assert result.columns["current_a"][-1] == pytest.approx(1.5, rel=0.05)
    assert not result.columns["balancing"].any()


@pytest.mark.parametrize("board", PORTS)
def test_it_charges_when_plugged_in_and_equalizes_when_not(make_bench, board):
    bench = make_bench("charger-5s", voltage_v=[3.8, 3.6, 3.5, 3.6, 3.6], board=board)
    equalizing = lambda: bench.plant.now().balancing  # noqa: E731
    bench.run_until(equalizing)
    bench.set(mains_v=100)
    bench.run_until(lambda: amps(bench) > 1.43)
    assert bench.console("balance off").endswith("ok")
    bench.always(lambda: amps(bench) > 1.4 and not equalizing(), 2)
    status = bench.ask("charge status")
    assert (status["charger"], status["pfc"], status["window"]) == ("cc", "running", [1, 5])
    assert (status["mains_v"], status["charger_ma"]) == pytest.approx((100, 1500), rel=0.03)
    bench.console("balance auto")
    bench.console("charge off")
    bench.run(0.1)
    assert amps(bench) == 0 and "charger             off" in bench.console("charge status")
    bench.run_until(equalizing)
    bench.console("charge auto")
    bench.run_until(lambda: amps(bench) > 1.43)
    bench.set(mains_v=0)
    bench.run_until(lambda: bench.gates_low, within_s=0.3)
    bench.run_until(equalizing)
    assert bench.faults == []


def test_the_papers_thresholds_are_settings(make_bench):
    settings = {"full_mv": 3930, "bypass_mv": 50, "charge_ma": 700, "tail_pct": 15}
    bench = make_bench("charger-5s", voltage_v=[3.84, 3.91, 3.84], settings=settings, event=PLUGGED)
    bench.run_until(lambda: amps(bench) > 0.3)
    assert charger(bench)["window"] in ([1, 1], [3, 3])  # cell 2 is past 3.88 V
    bench.run_until(lambda: charger(bench)["charger"] == "cv", 400, 0.5)
    bench.run_until(lambda: bench.volts[1] > 3.925, 400, 0.5)
    bench.always(lambda: max(bench.volts) < 3.935, 30, 0.2)


@pytest.mark.parametrize(("cells", "mains_v", "longest"), [(5, 230, 1), (5, 150, 3), (7, 100, 5)])
def test_a_window_over_the_switches_rating_is_not_used(make_bench, cells, mains_v, longest):
    bench = make_bench("charger-5s", voltage_v=[4.0] * cells, board="pybv11")
    bench.set(mains_v=mains_v)
    bench.run(12)
    assert sum(a > 0 for a in bench.plant.now().stage_a) == longest
    assert amps(bench) == pytest.approx(1.5, rel=0.05)


@pytest.mark.parametrize(("cells", "mains_v"), [(5, 265), (11, 100), (11, 0)])
def test_nothing_switches_where_no_window_is_within_the_rating(make_bench, cells, mains_v):
    bench = make_bench("charger-5s", voltage_v=[3.8] + [3.6] * (cells - 1), board="nucleo-f446re")
    bench.set(mains_v=mains_v)
    bench.always(lambda: bench.gates_low, 8)
    assert "over switch rating" in bench.console("charge status")


@pytest.mark.parametrize(("volts", "held_by"), [([3.1, 4.17, 4.17], "the core"), ([3.6] * 5, "the trip")])
def test_too_much_current_asked_for_stays_within_the_circuits_limits(make_bench, volts, held_by):
    bench = make_bench("charger-5s", voltage_v=volts, capacity_ah=30, settings={"charge_ma": 30000})
    bench.set(mains_v=100)
    bench.run(10)
    bench.set(mains_v=85)
    bench.run(5)
    bench.set(mains_v=104)
    bench.run(3)
    assert 2 < amps(bench) < 8 and bench.faults == [], held_by
    assert charger(bench)["charger_ma"] == pytest.approx(1000 * amps(bench), rel=0.06)


@needs_micropython
def test_micropython_charges_and_equalizes(make_bench):
    bench = make_bench("charger-5s", voltage_v=[3.8, 3.6, 3.5, 3.6, 3.6], runtime="micropython")
    bench.run_until(lambda: bench.plant.now().balancing)
    bench.set(mains_v=100)
    bench.run(10)
    assert amps(bench) == pytest.approx(1.5, rel=0.05)
    assert bench.ask("charge status")["window"] == [1, 5]
