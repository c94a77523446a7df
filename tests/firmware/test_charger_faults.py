"""The charger when the mains, the cells or the hardware misbehave."""

import re

import pytest

from charger_rig import amps, charger
from evencell.sim.pack.cells import soc_at_rest
from rig import PORTS


def states(bench, key, for_s):
    seen = [charger(bench)[key]]
    for _ in range(round(10 * for_s)):
        bench.run(0.1)
        seen += [charger(bench)[key]] * (charger(bench)[key] != seen[-1])
    return seen


@pytest.fixture
def plugged(make_bench):
    def make(volts=3.6, wait_s=10, **keys):
        volts = volts if isinstance(volts, list) else [volts] * 5
        bench = make_bench("charger-5s", voltage_v=volts, **keys)
        bench.set(mains_v=100)
        bench.run(wait_s)
        return bench

    return make


def test_the_mains_is_detected_lost_and_found_again(plugged):
    bench = plugged(wait_s=0)
    assert [s for s in states(bench, "pfc", 5) if s != "ready"] == [
        "absent",
        "detect",
        "soft_start",
        "running",
    ]
    bench.set(mains_v=70)
    assert states(bench, "pfc", 1) == ["running", "brown_out"] and bench.gates_low
    bench.set(mains_v=82)  # within the hysteresis
    assert states(bench, "pfc", 3) == ["brown_out"]
    bench.set(mains_v=90)
    again = [s for s in states(bench, "pfc", 10) if s != "ready"]
    assert again == ["brown_out", "restart", "detect", "soft_start", "running"]
    assert amps(bench) == pytest.approx(1.5, rel=0.05)


def test_the_soft_start_takes_a_second(plugged):
    bench = plugged(wait_s=0)
    bench.run_until(lambda: amps(bench))
    assert amps(bench) < 0.2
    assert bench.run_until(lambda: amps(bench) > 1.3) > 0.8


@pytest.mark.parametrize("hz", [25, 42, 70, 400])
def test_mains_of_another_frequency_is_not_used(plugged, hz):
    bench = plugged(wait_s=0)
    bench.set(mains_hz=hz)
    bench.always(lambda: bench.gates_low, 5)
    assert "no 50/60 Hz mains" in bench.console("charge status")
    assert bench.ask("status")["overruns"] == 0


def test_a_dead_zero_cross_input_stops_the_charger_at_its_next_change(plugged):
    bench = plugged()
    converter, sense = bench.plant.converter, bench.plant.converter.sense
    converter.sense = lambda role, time_s: role != "zero_cross" and sense(role, time_s)
    converter.next_edge_s = lambda role, time_s: float("inf")
    bench.console("set charge_ma 1000")
    bench.run(6)
    assert bench.gates_low and (charger(bench)["pfc"], charger(bench)["charger_ma"]) == ("detect", 0)


@pytest.mark.parametrize("board", PORTS)
def test_a_surge_trips_the_hardware_without_the_loop(plugged, board):
    bench = plugged(3.4, board=board, settings={"charge_ma": 2000})
    bench.inject("hang", for_s=0.2)
    bench.run(0.1)
    assert bench.switching
    bench.set(mains_v=170)
    bench.run(0.0002)
    assert not bench.switching
    bench.run(0.5)
    assert bench.gates_low and bench.faults == ["stage_trip"]
    bench.run_until(lambda: amps(bench) > 1.9)
    assert charger(bench)["window"][1] - charger(bench)["window"][0] == 2  # five would now be over the rating


@pytest.mark.parametrize("board", PORTS)
@pytest.mark.parametrize("mains_v", [100, 0])
@pytest.mark.parametrize(("fault", "within_s"), [("stage_trip", 0.0005), ("hang", 0.45), ("open_tap", 0.25)])
def test_a_fault_ends_switching_in_either_mode(make_bench, board, mains_v, fault, within_s):
    bench = make_bench("charger-5s", voltage_v=[3.8, 3.6, 3.5, 3.6, 3.6], board=board)
    bench.set(mains_v=mains_v)
    bench.run(8)
    bench.run_until(lambda: bench.switching)
    bench.inject(fault, **({"tap": 2} if fault == "open_tap" else {}))
    bench.run(within_s)
    assert not bench.switching
    bench.run_until(lambda: bench.gates_low, within_s=1)


def test_a_stage_that_draws_nothing_latches_a_fault(plugged):
    bench = plugged()
    fault = bench.inject("stage_dead")
    bench.run(9)
    bench.mend(fault)
    assert bench.gates_low and charger(bench)["charger"] == "fault"
    assert re.search(r"charger: primary current at \d % \(latched\)", bench.console("faults"))
    bench.console("clear")
    bench.run_until(lambda: amps(bench) > 1.43)


def test_a_deeply_discharged_cell_is_precharged_alone(plugged):
    bench = plugged([3.3, 2.45, 3.3])
    cell = bench.scenario.profile.cell
    assert "undervoltage" in bench.faults
    assert (charger(bench)["charger"], charger(bench)["window"]) == ("precharge", [2, 2])
    assert amps(bench) == pytest.approx(0.3, rel=0.05)
    bench.set_cell(2, soc_at_rest(cell, 2.91))  # between trickle_mv and its release
    bench.always(lambda: charger(bench)["charger"] == "precharge", 3)
    assert 2.9 < bench.volts[1] < 3.0
    bench.set_cell(2, soc_at_rest(cell, 3.05))
    bench.run(8)
    assert (charger(bench)["charger"], charger(bench)["window"]) == ("cc", [1, 3])


def test_a_dead_cell_is_not_charged(plugged):
    bench = plugged([3.0, 1.4, 3.0], wait_s=0)
    bench.always(lambda: bench.gates_low, 6)
    assert ("deep_discharge", "cell 2 at 1400 mV, latched") in bench.log


@pytest.mark.parametrize(
    ("volts", "state", "limit_s"), [(2.7, "precharge", 6), (3.6, "cc", 60), (4.16, "cv", 20)]
)
def test_each_stage_has_a_time_limit_that_a_dropout_does_not_rewind(plugged, volts, state, limit_s):
    bench = plugged(volts, wait_s=0, settings={"charge_limit_min": 1})
    bench.run_until(lambda: amps(bench))
    bench.run(limit_s / 2)
    bench.set(mains_v=0)
    bench.run(15)
    bench.set(mains_v=100)
    bench.run_until(lambda: amps(bench))
    assert bench.run_until(lambda: charger(bench)["charger"] == "fault", 60) == pytest.approx(
        limit_s / 2, abs=2
    )
    bench.always(lambda: bench.gates_low, 3)
    assert ("charger", f"{state} took too long, latched") in bench.log


def test_the_current_tapers_and_stops_with_temperature(plugged):
    bench = plugged()
    bench.set(temperature_c=42.5)
    bench.run(4)
    assert amps(bench) == pytest.approx(3.0 / 4, rel=0.2)  # a quarter of the way into the 10 C taper
    for celsius in 47, -3:
        bench.set(temperature_c=celsius)
        bench.run(4)
        assert bench.gates_low and charger(bench)["charger"] == "fault"
    bench.set(temperature_c=25)
    bench.run_until(lambda: amps(bench) > 1.43)


def test_cv_does_not_overshoot_in_the_cold_or_stay_over_when_a_load_leaves(plugged):
    bench = plugged(4.13, wait_s=0, settings={"bypass_mv": 100}, event=[{"at_s": 0, "temperature_c": 5}])
    bench.always(lambda: max(bench.volts) < 4.21, 30, 0.1)
    bench.set(current_a=-0.7)
    bench.run(15)
    bench.set(current_a=0)
    bench.run(0.6)
    bench.always(lambda: max(bench.volts) < 4.21, 10, 0.1)
    assert charger(bench)["charger"] == "cv" and bench.faults == []


def test_an_outside_charger_shares_the_cells_limit(plugged):
    bench = plugged()
    bench.set(current_a=2.5)
    bench.run(3)
    assert amps(bench) + 2.5 == pytest.approx(2.9, abs=0.05)


def test_a_full_pack_is_left_alone_until_it_has_fallen(plugged):
    bench = plugged([4.196] * 3, wait_s=0)
    bench.run_until(lambda: charger(bench)["charger"] == "done", 120, 0.5)
    bench.set(current_a=-4)
    assert states(bench, "charger", 3) == ["done", "recharge"]
    bench.set(current_a=0)
    assert states(bench, "charger", 8) == ["recharge", "done"] and bench.gates_low
    for cell in 1, 2, 3:
        bench.set_cell(cell, 0.85)
    assert states(bench, "charger", 10) == ["done", "recharge", "cc"]


@pytest.mark.parametrize("dropout_s", [2, 300])
def test_a_dropout_during_cv_is_not_a_full_pack(plugged, dropout_s):
    bench = plugged(4.16, wait_s=20)
    assert charger(bench)["charger"] == "cv" and amps(bench) > 0.3
    bench.set(mains_v=0)
    bench.always(lambda: charger(bench)["charger"] != "done", dropout_s, 0.5)
    bench.set(mains_v=100)
    bench.always(lambda: charger(bench)["charger"] != "done" and max(bench.volts) < 4.21, 20, 0.1)
    assert charger(bench)["charger"] == "cv" and amps(bench) > 0.3
    if dropout_s == 2:
        while charger(bench)["window"] == [1, 5]:
            last = amps(bench), max(bench.volts)
            bench.run(1)
        assert last[0] < 0.16 and last[1] > 4.193  # the first cell ends on tail current and voltage together


def test_cv_across_the_tick_wrap_is_the_same_as_from_zero(plugged):
    def run(ticks_start_ms):
        bench = plugged(4.16, wait_s=10, plant={"ticks_start_ms": ticks_start_ms})
        return [bench.run(0.25) or (charger(bench)["charger"], bench.plant.patterns) for _ in range(80)]

    from_zero = run(0)
    assert {state for state, _ in from_zero} == {"cv"} and len(set(from_zero)) > 3
    assert run(2**30 - 20_000) == from_zero


def test_a_flash_write_only_interrupts_the_charge(plugged):
    bench = plugged()
    assert bench.console("save") == "ok"
    bench.run(0.3)
    bench.always(lambda: amps(bench) > 1.43, 3)
    assert bench.faults == []


def test_a_cell_over_its_limit_is_brought_down_although_the_mains_is_there(plugged):
    bench = plugged([4.28, 3.9, 3.9, 3.9, 3.8], wait_s=20)
    assert "overvoltage" in bench.faults
    assert (charger(bench)["charger"], charger(bench)["balance"]) == ("fault", "balancing")
    bench.run_until(lambda: amps(bench) > 0.5, within_s=900, step_s=1)
    assert bench.faults == [] and max(bench.volts) < 4.2
