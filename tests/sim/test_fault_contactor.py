"""A pack whose switches have failed, with a contactor on the monitors' FAULT and ALERT pins behind them."""

import pytest

from rig import CLOSED, LEVEL, trips

STRAIGHT, ADVISED = 0, 10  # seconds of hold
HOME, TESLA = {"profile": "home-16s", "soc_pct": [50] * 4}, {"profile": "tesla-12s", "soc_pct": [50] * 6}


@pytest.fixture
def running(make_bench):
    """Makes a pack, once its load or charger draws this current."""

    def make(hold_s, current_a, **keys):
        bench = make_bench(plant={"fault_hold_s": hold_s}, **keys or {"voltage_v": LEVEL})
        bench.set(current_a=current_a)
        bench.run_until(lambda: bench.current_a, within_s=hold_s + 1)
        return bench

    return make


def share_that_flows(bench, current_a, for_s=12):
    plant = bench.plant.now()
    before_as = plant.charged_as - plant.discharged_as
    bench.run(for_s)
    return (plant.now().charged_as - plant.discharged_as - before_as) / (current_a * for_s)


@pytest.mark.parametrize(("hold_s", "share"), [(STRAIGHT, 1), (ADVISED, 0)])
@pytest.mark.parametrize(
    ("current_a", "switch", "soc", "celsius"),
    [(1, "charge", 1.04, 25), (-0.2, "discharge", -0.02, 25), (-1, "discharge", 0.5, 80)],
    ids=["overfull", "empty", "hot"],
)
def test_behind_a_welded_switch_only_the_hold_off_stops_the_current(
    running, hold_s, share, current_a, switch, soc, celsius
):
    bench = running(hold_s, current_a)
    bench.inject(f"{switch}_switch_welded")
    bench.set_cell(2, soc)
    bench.set(temperature_c=celsius)
    bench.run(3.5)  # the longest of the comparators' delays is 3.1 s
    assert share_that_flows(bench, current_a) == pytest.approx(share, abs=0.06)


def test_a_charger_that_never_stops_leaves_the_cells_at_the_comparators_threshold(running):
    bench = running(ADVISED, 0.05, voltage_v=[4.19] * 4, capacity_ah=0.1)
    bench.inject("charge_switch_welded")
    bench.always(lambda: max(bench.volts) < 4.4, 400, step_s=0.5)
    assert max(bench.volts) == pytest.approx(4.3, abs=0.06)


def test_with_a_dead_board_the_flag_stays_and_so_does_the_open_contactor(running):
    bench = running(ADVISED, 1)
    bench.inject("charge_switch_welded")
    bench.inject("power_cycle", for_s=60)
    bench.set_cell(2, 1.04)
    bench.run_until(lambda: not bench.current_a, within_s=2.2)
    bench.set_cell(2, 0.5)
    assert share_that_flows(bench, 1) == 0


@pytest.mark.parametrize("pack", [{}, HOME, TESLA], ids=["fets", "precharge", "tesla"])
def test_a_healthy_pack_starts_runs_and_comes_back_after_a_restart(running, pack):
    bench = running(ADVISED, -1, **pack)
    bench.inject("spi_noise", rate=0.01, for_s=4)
    assert share_that_flows(bench, -1, for_s=5) == pytest.approx(1)
    bench.inject("power_cycle")
    bench.run(ADVISED)
    assert not bench.current_a and bench.switches == CLOSED
    bench.run_until(lambda: bench.current_a, within_s=4)
    assert trips(bench) == []


def test_a_cell_under_the_comparator_bars_charging_too(running):
    bench = running(ADVISED, 0.1)
    bench.set_cell(2, -0.02)
    bench.run(3.5)
    assert bench.switches[0] and share_that_flows(bench, 0.1) == 0


@pytest.mark.parametrize(
    ("soc", "celsius", "line", "share"),
    [(1.04, 25, "", 0), (1.04, 25, "fault_line_open", 1), (0.5, 80, "", 1)],
    ids=["overfull", "broken line", "hot"],
)
def test_tesla_modules_line_covers_their_voltage_but_not_their_heat(running, soc, celsius, line, share):
    bench = running(ADVISED, 10, **TESLA)
    for kind in filter(None, ["charge_switch_welded", line]):
        bench.inject(kind)
    bench.set_cell(2, soc)
    bench.set(temperature_c=celsius)
    bench.run(3.5)
    assert share_that_flows(bench, 10, for_s=4) == pytest.approx(share)
