"""Balancing for usable charge, with field failures 26 to 28. The firmware is told that cells are alike."""

import numpy as np
import pytest

import evencell
from rig import PASSIVE, scenario

NCR, LFP = "ncr18650pf", "a123-26650"
COUNTS = {PASSIVE: 4, "half-bridge-4s": 4, "hierarchical-8s": 4, "flyback-3s": 4, "charger-5s": 5}


@pytest.mark.slow
@pytest.mark.parametrize("cell", [NCR, LFP])
@pytest.mark.parametrize(("profile", "least_ah"), [("half-bridge-4s", 2.75), ("flyback-3s", 2.66)])
def test_28_a_pack_with_a_weak_cell_gives_nearly_its_mean(profile, least_ah, cell):
    result = evencell.simulate("weak-cell", {"profile": profile, "pack.cell": cell})
    assert result.summary["cycles"][2]["discharged_ah"] >= least_ah  # alone, the weak cell gives 2.4
    assert result.summary["faults"] == ["undervoltage"]  # which is what ends a discharge
    assert result.cells("v").max() < result.summary["limits"]["overvoltage_mv"] / 1000
    assert result.summary["violations"] == []


@pytest.mark.parametrize("profile", ["half-bridge-4s", "hierarchical-8s", "charger-5s"])
def test_28_a_weak_lfp_cell_is_fed_on_the_lower_knee_and_gives_it_back_at_the_top(make_bench, profile):
    others = COUNTS[profile] - 1
    keys = {"cell": LFP, "capacity_ah": 1, "plant": {"capacity_ah": [0.8] + [1] * others}}
    low = make_bench(profile, soc_pct=[10] + [28] * others, **keys)
    low.set(current_a=-0.5)
    low.run_until(lambda: low.plant.now().stage_a[0] > 0.03, 120, 0.25)
    high = make_bench(profile, soc_pct=[98] + [85] * others, **keys)
    high.set(current_a=0.5, obeys_after_s=1)
    high.run_until(lambda: high.plant.now().stage_a[0] < -0.03, 200, 0.25)


@pytest.mark.slow
def test_the_flyback_moves_nothing_that_would_have_to_move_back_until_it_must(make_bench):
    """Once it knows the weak cell, a pack that turns round early has lost nothing."""
    keys = {"capacity_ah": 0.6, "plant": {"capacity_ah": [0.6, 0.48, 0.6, 0.6]}}
    cycling = {"count": 1, "discharge_a": 0.5, "charge_a": 0.5, "rest_s": 100}
    bench = make_bench("flyback-3s", soc_pct=[99.5] * 4, cycling=cycling, **keys)
    bench.run_until(lambda: bench.timeline.cycler.done, 20_000, 10)
    lost_j = bench.plant.lost_j
    bench.set(current_a=-0.5)
    bench.run_until(lambda: bench.socs[0] < 0.65, 2000, 5)
    assert bench.plant.lost_j < lost_j + 200  # moving the whole difference loses about 1200 J
    bench.run_until(lambda: bench.switches[1] == 0, 4000, 2)
    assert max(bench.socs) < 0.07


@pytest.mark.slow
@pytest.mark.parametrize("cell", [NCR, LFP])
@pytest.mark.parametrize("profile", COUNTS)
def test_a_balanced_pack_of_equal_cells_is_left_alone(profile, cell):
    cycling = {"count": 1, "discharge_a": 0.5, "charge_a": 0.5, "rest_s": 200}
    pack = scenario(
        profile, 20_000, cell=cell, soc_pct=[99.5] * COUNTS[profile], capacity_ah=0.6, cycling=cycling
    )
    result = evencell.simulate(pack)
    assert result.summary["energy_lost_mwh"] < 5  # of the 8000 that the pack holds
    assert np.ptp(result.cells("soc")[-1]) < 0.005


def test_26_good_cells_do_not_follow_one_that_has_leaked_in_storage(make_bench):
    bench = make_bench(PASSIVE, cell=NCR, capacity_ah=0.5, voltage_v=[4.1, 4.1, 3.1])
    bench.run(450)
    bench.always(lambda: bench.gates_low, 120, step_s=0.5)
    assert bench.socs[0] > 0.915  # from 0.94
    assert bench.ask("status")["warnings"] == ["imbalance (cell 3)"]


def test_passive_balancing_goes_on_after_the_top_and_takes_only_what_was_owed(make_bench):
    bench = make_bench(PASSIVE, cell=NCR, capacity_ah=0.5, soc_pct=[96, 96, 92, 96])
    bench.set(current_a=0.1)
    bench.run(30)
    bench.set(current_a=-0.5)
    bench.run(400)
    assert max(bench.socs) < 0.85
    bench.run_until(lambda: bench.switching, 2)
    bench.run(400)
    bench.always(lambda: bench.gates_low, 100, step_s=0.5)
    assert np.ptp(bench.socs) < 0.01


def test_passive_balancing_leaves_the_good_cells_alone_where_a_weak_one_only_looks_emptier(make_bench):
    bench = make_bench(
        PASSIVE, cell=NCR, capacity_ah=0.5, soc_pct=[99] * 4, plant={"capacity_ah": [0.5, 0.4, 0.5, 0.5]}
    )
    bench.set(current_a=-0.5)
    bench.run(1800)
    bench.set(current_a=0)
    bench.run(400)
    assert bench.spread_mv > 50
    assert bench.plant.lost_j == 0


@pytest.mark.parametrize("profile", COUNTS)
@pytest.mark.parametrize(
    ("flaw", "value", "sound", "amps"), [("resistance_pct", 200, 100, -3), ("link_mohm", 30, 0, 2)]
)
def test_27_a_cells_own_drop_is_not_taken_for_imbalance(make_bench, profile, flaw, value, sound, amps):
    flaws = {flaw: [sound, value] + [sound] * (COUNTS[profile] - 2)}
    bench = make_bench(profile, cell=NCR, capacity_ah=3, soc_pct=[65] * COUNTS[profile], plant=flaws)
    bench.run(5)
    bench.set(current_a=amps)
    bench.run(600)
    assert bench.spread_mv > 45
    assert np.ptp(bench.socs) < 0.01
