"""What `sim` and `compare` say of a pack that cycles."""

import json

import numpy as np
import pytest

from evencell import simulate
from evencell.sim.scenario import load_scenario
from evencell.studies.comparison import Outcome, tabulate
from rig import csv_rows

# The small cell gives out within a minute, and the run is cut short in the rest that follows.
TINY = """profile = "half-bridge-4s"
duration_s = 80
pack = {soc_pct = [100, 100, 100], capacity_ah = 1}
plant = {capacity_ah = [0.05, 0.04, 0.06], resistance_pct = 10}
cycling = {count = 2, discharge_a = 2, charge_a = 0.9}
"""


@pytest.fixture(autouse=True)
def tiny(tmp_path):
    (tmp_path / "tiny.toml").write_text(TINY)


def outcome(name, *cycles):
    cycles = tuple({"discharged_ah": ah, "lost_mwh": mwh} for ah, mwh in cycles)
    return Outcome(name, np.zeros(2), 0, 0, 1, 0, [], cycles)


def test_circuits_rank_by_their_last_discharge_and_gain_over_the_same_cycle_without_balancing():
    outcomes = [
        outcome("none", (1.2, 0), (2.4, 0)),
        outcome("stuck"),
        outcome("wasteful", (1.2, 0), (2.4, 90)),
        outcome("slow", (1.5, 40)),
        outcome("good", (1.1, 10), (2.7, 30)),
    ]
    rows = tabulate(load_scenario("weak-cell"), outcomes)
    keys = ("cycle", "delivered_ah", "gain_mah", "gain_pct", "cycle_lost_mwh")
    assert [(each.name, *(figures[key] for key in keys)) for each, figures in rows] == [
        ("good", 2, 2.7, 300, 12.5, 30),
        ("none", 2, 2.4, 0, 0, 0),
        ("wasteful", 2, 2.4, 0, 0, 90),
        ("slow", 1, 1.5, 300, 25, 40),
        ("stuck", None, None, None, None, None),
    ]
    assert {figures["ceiling_ah"] for _, figures in rows} == {2.85}


def test_compare_counts_a_finished_discharge_of_a_cycle_that_was_cut_short_and_says_so(command):
    printed = command("compare tiny.toml --out c")
    table = {row["balancer"]: row for row in csv_rows("c/compare.csv")}
    assert list(table["none"])[5:9] == ["peak_current_a", "remarks", "cycle", "delivered_ah"]
    loaded_s = np.count_nonzero(simulate("tiny.toml", {"settings.balance_auto": 0}).trace["current_a"])
    assert float(table["none"]["delivered_ah"]) == pytest.approx(2 * loaded_s / 3600, rel=0.05)
    delivered = [float(row["delivered_ah"]) for row in table.values()]
    assert len(delivered) == 5 and delivered == sorted(delivered, reverse=True)
    for text in ("ranked by the charge", "ceiling is 0.05 Ah", "none: duration_s ended it in cycle 1"):
        assert text in printed


def test_sim_prints_each_cycle_and_the_learned_capacities_beside_the_true_ones(command, tmp_path):
    printed = command("sim tiny.toml --out run --set duration_s=18")
    trace = np.genfromtxt(tmp_path / "run/trace.csv", delimiter=",", names=True, usecols=range(27))
    learned = [trace[f"cell{n}_capacity_ah_est"][-1] for n in (1, 2, 3)]
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    assert summary["capacity_ah_est"] == pytest.approx(learned, abs=1e-4)
    assert "cycle 1      0.010 Ah out, 0.000 Ah in" in printed and "true 0.050 0.040 0.060 Ah" in printed
    assert [float(ah) for ah in printed.split("learned")[1].split()[:3]] == pytest.approx(learned, abs=6e-4)
