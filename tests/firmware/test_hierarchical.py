import numpy as np
import pytest

import evencell


def layers(bench):
    """(module, legs), over more than one tick so that a pause for measuring hides neither."""
    seen = [False, False]
    for _ in range(3):
        bench.run(0.04)
        seen = [old or bool(p.period_s) for old, p in zip(seen, bench.plant.patterns, strict=True)]
    return tuple(seen)


@pytest.mark.slow
def test_the_papers_pack_balances_in_time_stops_and_stays():
    result = evencell.simulate("hierarchical-8s")
    spread_mv = 1000 * np.ptp(result.cells("v"), axis=1)
    ended = result.summary["last_balancing_s"]
    assert spread_mv[0] == pytest.approx(770, abs=1)
    assert spread_mv[223 * 60 :].max() <= 48
    assert len(spread_mv) - ended >= 1800
    assert spread_mv[ended:].max() <= 20
    assert result.summary["faults"] == result.summary["violations"] == []


@pytest.mark.parametrize(
    ("volts", "expected"),
    [
        ([3.6] * 4 + [3.7] * 4, (True, False)),
        ([3.6, 3.7, 3.6, 3.7] * 2, (False, True)),
        ([3.6, 3.7, 3.6, 3.6] + [3.7] * 4, (True, True)),
        ([3.65] * 8, (False, False)),
    ],
)
def test_each_layer_runs_only_where_it_helps(make_bench, volts, expected):
    bench = make_bench("hierarchical-8s", voltage_v=volts)
    bench.run(10)
    assert layers(bench) == expected
    assert (bench.plant.lost_j > 0) == any(expected)


@pytest.mark.parametrize("board", ["pico", "pybv11"])
def test_one_layer_stops_while_the_other_goes_on(make_bench, board):
    bench = make_bench(
        "hierarchical-8s",
        voltage_v=[3.6, 3.8, 3.6, 3.8, 3.62, 3.82, 3.62, 3.82],
        capacity_ah=0.2,
        plant={"resistance_pct": 10},  # as a full-sized cell has, or it would hold back the module stage
        board=board,
    )
    bench.run_until(lambda: layers(bench) == (True, True))
    bench.run_until(lambda: layers(bench) == (False, True), within_s=400, step_s=2)


@pytest.mark.parametrize(("cells", "amps"), [(4, 0), (12, 0.05), (8, -0.05), (20, 0)])
def test_any_number_of_modules_balances_at_rest_and_under_current(make_bench, cells, amps):
    socs = [55 + (7 * i) % 16 + 6 * (i // 4 % 2) for i in range(cells)]
    bench = make_bench(
        "hierarchical-8s", soc_pct=socs, capacity_ah=0.15, event=[{"at_s": 0, "current_a": amps}]
    )
    bench.run(900)
    assert np.ptp(bench.socs) < 0.55 * np.ptp(socs) / 100
    assert bench.faults == []
