"""A pack and an inverter that obeys it late."""

import pytest

from inverter_rig import Analyser
from rig import CLOSED, trips


def opens_after_s(bench, switch):
    """Also returns the current that the switch had to break."""
    flowing = []
    took_s = bench.run_until(
        lambda: not bench.switches[switch] or flowing.append(bench.current_a), within_s=15
    )
    return took_s, abs(flowing[-1])


@pytest.mark.parametrize("late_s", [0, 5])
def test_an_inverter_is_asked_for_zero_and_the_switch_opens_once_it_has_obeyed(make_bench, late_s):
    bench = make_bench("home-16s", soc_pct=[50] * 4)
    bench.set(current_a=80, obeys_after_s=late_s)
    bench.run(8)
    bench.set(temperature_c=bench.scenario.profile.limits["charge_max_c"] + 2)
    took_s, broken_a = opens_after_s(bench, 0)
    assert broken_a == 0 and max(late_s, 1.9) < took_s < late_s + 2.2
    assert "charge_hot" in trips(bench)


@pytest.mark.parametrize(
    ("amps", "celsius", "switch", "name", "delay_s"),
    [(140, 1, 0, "charge_too_fast", 5), (20, -4, 0, "charge_cold", 2), (-80, -24, 1, "discharge_cold", 2)],
)
def test_no_inverter_is_waited_for_far_past_a_limit(make_bench, amps, celsius, switch, name, delay_s):
    bench = make_bench("home-16s", soc_pct=[50] * 4)
    bench.run(3)
    bench.set(current_a=amps, temperature_c=celsius)
    assert opens_after_s(bench, switch)[0] == pytest.approx(delay_s, abs=0.2)
    assert name in trips(bench)


def test_an_inverter_a_little_over_what_cold_cells_take_is_waited_for(make_bench):
    bench = make_bench("home-16s", soc_pct=[50] * 4)
    bench.run(3)
    bench.set(current_a=1.18 * 28, temperature_c=1)  # C/10 is what they take
    assert opens_after_s(bench, 0)[0] == pytest.approx(5 + 7, abs=0.2)


@pytest.mark.parametrize(("obeys", "took_s", "broken_a"), [({"obeys_after_s": 3}, 3.5, 0), ({}, 7.2, 80)])
def test_stop_gives_an_inverter_its_time_and_then_leaves_the_prompt(make_bench, obeys, took_s, broken_a):
    bench = make_bench("home-16s", soc_pct=[50] * 4)
    bench.set(current_a=-80, **obeys)
    bench.run_until(lambda: bench.current_a < -70, within_s=90, step_s=1)
    bench.type("stop\r")
    assert opens_after_s(bench, 1) == (pytest.approx(took_s, abs=0.5), pytest.approx(broken_a))
    bench.run_until(lambda: bench.at_repl)
    assert "stop\r\nok\r\n" in bench.read() and bench.all_off


@pytest.mark.parametrize(("wait_ms", "bound_s"), [(7000, 9), (0, 2)])
def test_an_inverter_that_ignores_zero_is_cut_off_after_a_bounded_time(make_bench, wait_ms, bound_s):
    bench = make_bench("home-16s", soc_pct=[50] * 4, settings={"inverter_wait_ms": wait_ms})
    bus = Analyser(bench)
    bench.set(current_a=-80)
    bench.run(3)
    bench.set(temperature_c=-22)
    took_s, _ = opens_after_s(bench, 1)
    assert took_s == pytest.approx(bound_s, abs=0.2)
    asked_s = next(time_s for time_s, limits in bus.history("Limits") if not limits["DischargeCurrent"])
    assert asked_s < 3 + 1.7
    bench.run(10)
    assert "discharge_switch_welded" not in trips(bench)


def test_a_cell_that_crosses_its_limit_while_it_is_bled_trips_nothing_if_the_inverter_obeys(make_bench):
    bench = make_bench(
        "home-16s", soc_pct=[97, 97, 99.5, 97], settings={"full_mv": 3470, "overvoltage_mv": 3500}
    )
    bench.set(current_a=3, obeys_after_s=5)
    bench.run_until(lambda: bench.switching, 60)
    bench.set(current_a=140)
    bench.run_until(lambda: max(bench.volts) > 3.503, 20)
    bench.run(2.5)
    assert bench.switches == CLOSED and Analyser(bench).currents[0] == 0
    bench.set(current_a=0)
    bench.run(20)
    assert trips(bench) == []


@pytest.mark.parametrize(
    ("cause", "switch", "bound_s"),
    [
        (lambda bench: bench.inject("short_circuit"), 1, 0.15),
        (lambda bench: bench.inject("open_tap", tap=2), 0, 0.15),
        (lambda bench: bench.inject("monitor_silent"), 0, 1.15),
        (lambda bench: bench.set_cell(2, 1.01), 0, 1.15),  # far past its limit
        (lambda bench: bench.set(current_a=-320), 1, 1.25),  # beyond the pulse rating
        (lambda bench: bench.set(current_a=-250), 1, 5.25),  # within it
    ],
)
def test_hard_faults_do_not_wait_for_the_inverter(make_bench, cause, switch, bound_s):
    bench = make_bench("home-16s", soc_pct=[50] * 4)
    bench.set(current_a=60)
    bench.run(2)
    cause(bench)
    assert opens_after_s(bench, switch)[0] <= bound_s


def test_there_is_no_wait_for_an_inverter_that_cannot_be_asked(make_bench):
    bench = make_bench("home-16s", soc_pct=[50] * 4)
    bench.set(current_a=-80)
    bench.inject("can_unplugged")
    bench.run(2)
    bench.set(temperature_c=-22)
    assert opens_after_s(bench, 1)[0] <= 2.15


def test_a_motors_start_does_not_bring_the_allowed_current_down(make_bench):
    bench = make_bench("home-16s", soc_pct=[60] * 4)
    bus = Analyser(bench)
    bench.set(current_a=-220, for_s=3)
    bench.run(6)
    assert min(limits["DischargeCurrent"] for _, limits in bus.history("Limits")) > 100


def test_an_inverter_stops_when_the_frames_do(make_bench):
    bench = make_bench("home-16s", soc_pct=[60] * 4)
    bench.set(current_a=-50, obeys_after_s=0)
    bench.run(2)
    bench.inject("can_unplugged", for_s=6)
    assert 2 <= bench.run_until(lambda: bench.current_a == 0, 5) <= 3.2
    bench.run_until(lambda: bench.current_a == -50, 6)


@pytest.mark.slow
def test_the_leading_cell_is_held_at_full_while_it_is_bled_and_then_floats(make_bench):
    bench = make_bench("home-16s", soc_pct=[96, 96, 97, 96], circuit={"bleed_mohm": 1000})
    bus = Analyser(bench)
    bench.set(current_a=120, obeys_after_s=5)
    bench.run_until(lambda: bench.volts[2] > 3.47, 900, 1)
    bench.run(600)
    bench.always(lambda: 3.47 < bench.volts[2] < 3.515, 900, 1)
    assert bench.ask("status")["inverter_stage"] == "holding" and bus["State"]["SOC"] == 99

    bench.run_until(lambda: bus["State"]["SOC"] == 100, 6000, 5)
    assert 100 * (max(bench.socs) - min(bench.socs)) < 0.25
    bench.run(5)
    assert bus["Limits"]["ChargeVoltage"] == pytest.approx(4 * 3.384, abs=0.06)
    bench.always(lambda: bench.current_a < 6, 60, 1)

    bench.set(current_a=-135, obeys_after_s=5)
    bench.run_until(lambda: bus["Limits"]["ChargeVoltage"] > 13.9, 1200, 5)
    assert bus["State"]["SOC"] in (89, 90) and trips(bench) == []
