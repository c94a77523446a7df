import numpy as np
import pytest


def bleeding(bench):
    bench.run_until(lambda: bench.switching)
    return bench.plant.now().bleeding


@pytest.mark.parametrize("cells", [3, 16, 192])
def test_only_the_high_cells_are_bled(make_bench, cells):
    high = sorted({1, cells - 1})
    bench = make_bench("passive-16s", voltage_v=[3.5 if i in high else 3.38 for i in range(cells)])
    assert bleeding(bench) == high
    before = bench.socs
    bench.run(10)  # five times the chips' safety timer
    assert bleeding(bench) == high
    assert before[1] - bench.socs[1] == pytest.approx(0.9 * 10 * 3.5 / 33 / 3600 / 2.58, rel=0.1)
    assert bench.socs[0] == before[0]


def test_lfp_on_its_plateau_is_left_alone_even_with_a_wide_spread(make_bench):
    bench = make_bench("passive-16s", soc_pct=[15, 50, 90, 60])
    assert bench.spread_mv > 60
    bench.always(lambda: bench.gates_low, 30, step_s=0.5)


def test_a_small_pack_is_bled_down_to_its_lowest_cell_and_rests(make_bench):
    bench = make_bench("passive-16s", cell="ncr18650pf", soc_pct=[70, 73, 71.5, 74], capacity_ah=0.3)
    bench.run(20)
    bench.run_until(lambda: bench.runtime.app.controller.state == "idle", 6000, step_s=10)
    assert bench.socs[0] == pytest.approx(0.70, abs=0.001)
    assert np.ptp(bench.socs) < 0.02
    bench.always(lambda: bench.gates_low, 100, step_s=0.5)


def test_an_overcharged_cell_may_still_be_bled(make_bench):
    bench = make_bench("passive-16s", voltage_v=[3.45, 3.67, 3.45])
    assert bleeding(bench) == [1]
    assert bench.switches == (0, 1)
