import numpy as np
import pytest

import evencell


def true_soc_pct(name):
    result = evencell.simulate(name)
    assert result.summary["faults"] == result.summary["violations"] == []
    return 100 * result.cells("soc")


def source(bench):
    bench.run_until(lambda: bench.switching)
    (gate,) = bench.plant.patterns[0].gates
    return gate


@pytest.mark.parametrize(
    ("name", "at_s", "unbalanced"),
    [("flyback-3s", 1200, [83.17, 84.17, 86.17]), ("flyback-3s-2c", 800, [54.44, 56.44, 59.44])],
)
def test_the_papers_runs_end_within_half_a_point(name, at_s, unbalanced):
    assert true_soc_pct(f"{name}-unbalanced")[at_s] == pytest.approx(unbalanced, abs=0.01)  # current x time
    assert np.ptp(true_soc_pct(name)[at_s:], axis=1).max() <= 0.5


@pytest.mark.parametrize(
    ("board", "cells", "amps"),
    [("pico", 12, 0), ("pybv11", 12, -1), ("nucleo-f446re", 5, 1), ("pico", 3, -1)],
)
def test_it_balances_at_rest_charging_and_discharging(make_bench, board, cells, amps):
    socs = [60 + (3 * i) % 5 for i in range(cells)]
    bench = make_bench(
        "flyback-3s", soc_pct=socs, capacity_ah=2, board=board, event=[{"at_s": 1, "current_a": amps}]
    )
    assert source(bench) in [f"Q{i + 1}" for i in range(cells) if socs[i] == max(socs)]
    bench.run(140 * cells)
    assert np.ptp(bench.socs) < 0.008
    assert bench.faults == []


def test_a_pass_brings_the_source_to_the_mean_not_a_third_short(make_bench):
    bench = make_bench("flyback-3s", soc_pct=[60, 60, 63], capacity_ah=2, settings={"pass_limit_s": 3600})
    bench.run_until(lambda: bench.switching)
    bench.run(0.03 * 2 * 3600 / 1.8)  # the excess times N/(N-1), at about 1.8 A
    assert np.ptp(bench.socs) < 0.004


def test_a_pass_times_out_and_the_source_is_chosen_again(make_bench):
    bench = make_bench("flyback-3s", soc_pct=[40, 70, 69.5], capacity_ah=2, settings={"pass_limit_s": 40})
    assert source(bench) == "Q2"
    bench.run(42)
    assert source(bench) == "Q3"


def test_the_on_time_follows_the_dcm_limit_of_an_uneven_pack(make_bench):
    on_us = []
    for volts in [3.9, 3.85, 3.85], [4.1, 3.0, 3.0]:
        bench = make_bench(
            "flyback-3s", voltage_v=volts, settings={"peak_limit_ma": 30000, "on_limit_us": 240}
        )
        gate = source(bench)
        on_us.append(1e6 * bench.plant.patterns[0].on_time_s(gate))
        bench.run(5)  # the plant complains if the core fails to reset
    assert on_us[1] < on_us[0] - 15
    assert on_us[1] < 500 / (1 + 4.1 / ((10.1 + 0.5) / 3))


@pytest.mark.parametrize(
    ("socs", "reason"),
    [([1, 2, 4.5], "source cell 3 is at its floor"), ([80, 99, 100], "cell 2 is at its upper limit")],
)
def test_it_refuses_at_either_end(make_bench, socs, reason):
    bench = make_bench("flyback-3s", soc_pct=socs, settings={"full_mv": 4150})
    bench.always(lambda: bench.gates_low, 20, step_s=0.5)
    assert bench.ask("status")["balance_reason"] == reason


def test_a_source_at_full_mv_is_drained_since_it_gives_more_than_it_gets(make_bench):
    bench = make_bench("flyback-3s", soc_pct=[80, 80, 100], settings={"full_mv": 4150})
    bench.run_until(lambda: bench.switching)
    assert bench.plant.now().stage_a[2] < -0.5 and bench.ask("cells")["cell_mv"][2] >= 4150


def test_a_rule_that_drops_the_refusal_still_gets_no_pulse_where_none_lets_the_core_reset(
    make_bench, tmp_path
):
    """An on-time of zero would ask the stage for half of every period."""
    rule = tmp_path / "eager.py"
    rule.write_text(
        "from bms.balancing import flyback\n\n\n"
        "class Controller(flyback.Controller):\n"
        "    def _refusal(self, pack):\n"
        '        return ""\n'
    )
    keys = {"controller": str(rule), "settings": {"frequency_hz": 20_000}}
    bench = make_bench("flyback-3s", soc_pct=[50, 60, 70], **keys)
    bench.always(lambda: not bench.switching, 20)
    assert bench.ask("status")["balance_reason"] == "nothing to switch"
