"""The firmware as a small board gets it: without learning, or without the Kalman filter as well."""

import numpy as np
import pytest

NO_LEARNING = ("bms.estimation.learning",)
COUNTING = (*NO_LEARNING, "bms.estimation.filters")


def assert_close(bench, points):
    cells = bench.ask("cells")
    errors = np.abs(np.array(cells["soc"]) / 100 - 100 * np.array(bench.socs))
    assert errors.max() < points
    assert np.all(errors <= 2 * np.array(cells["soc_sigma"]) / 100)
    assert set(cells["capacity_bp"]) == {10_000}


@pytest.mark.parametrize("names", [NO_LEARNING, COUNTING], ids=["no learning", "counting"])
def test_soc_follows_a_load_a_reset_and_a_built_in_charge(make_bench, leave_out, names):
    leave_out(names)
    bench = make_bench(
        "charger-5s", soc_pct=[80, 82, 81, 80, 81], capacity_ah=1.5, plant={"current_offset_ma": 10}
    )
    assert_close(bench, 1.5)
    bench.set(current_a=-2)
    bench.run(600)
    bench.set(current_a=0)
    bench.console("reset")
    bench.run(10)
    assert_close(bench, 2)
    bench.set(mains_v=100)
    bench.run(500)
    assert min(bench.socs) > 0.68
    assert_close(bench, 2.5)
    assert bench.ask("status")["pack_soc"] == pytest.approx(10_000 * min(bench.socs), abs=300)


def test_counting_keeps_a_saved_soc_on_lfps_plateau(make_bench, leave_out):
    leave_out(COUNTING)
    bench = make_bench("passive-16s", soc_pct=[99.8] * 4)
    bench.set(current_a=-5)
    bench.run(600)
    bench.set(current_a=0)
    bench.console("reset")
    bench.run(60)
    assert_close(bench, 2)


def test_the_flyback_still_makes_its_papers_run_without_learning(make_bench, leave_out):
    leave_out(NO_LEARNING)
    bench = make_bench("flyback-3s", soc_pct=[72, 73, 75], event=[{"at_s": 0, "current_a": 3.35}])
    bench.run(1200)
    assert np.ptp(bench.socs) <= 0.005
