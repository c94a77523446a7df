"""The trace's and the summary's figures, held against what they must add up to."""

import numpy as np
import pytest

import evencell
from evencell.logs import read_log
from rig import csv_rows, scenario


def test_stage_currents_add_up_to_the_charge_moved_and_give_the_efficiency():
    result = evencell.simulate(scenario(duration_s=40, capacity_ah=2))
    stage_a, volts, soc = (result.cells(name) for name in ("stage_a", "v", "soc"))
    assert stage_a.sum(axis=0) == pytest.approx(7200 * (soc[-1] - soc[0]), abs=1e-6)
    watts = stage_a * volts
    share = -watts[watts > 0].sum() / watts[watts < 0].sum()
    assert 0.8 < share < 1 and result.summary["efficiency_pct"] == pytest.approx(100 * share, abs=1.5)
    assert result.cells("capacity_ah_est")[-1] == pytest.approx([2] * 4, rel=0.02)
    assert np.all((result.cells("soc_sigma") > 0) & (result.cells("soc_sigma") < 0.2))


def test_the_emptiest_of_equal_cells_limits_the_pack_and_is_counted_from_one():
    result = evencell.simulate(scenario(duration_s=5, voltage_v=[3.9, 3.8, 3.5, 3.6]))
    assert result.trace["limiting_cell"][-1] == 3
    assert result.cells("resistance_pct_est")[0] == pytest.approx([100] * 4, abs=5)


@pytest.mark.parametrize(("auto", "efficiency_pct"), [(1, 0), (0, None)])
def test_bleeding_has_no_efficiency_and_an_idle_balancer_none_to_tell(auto, efficiency_pct):
    pack = scenario("passive-16s", 20, voltage_v=[3.42, 3.55, 3.42, 3.42], settings={"balance_auto": auto})
    summary = evencell.simulate(pack).summary
    assert (summary["efficiency_pct"], summary["cycles"]) == (efficiency_pct, [])


@pytest.mark.filterwarnings("ignore:.*idle winding")
def test_the_state_is_the_chargers_while_it_is_plugged_in():
    events = [{"at_s": 2, "mains_v": 100, "for_s": 6}]
    state = evencell.simulate(scenario("charger-5s", 20, soc_pct=[50] * 5, event=events)).trace["state"]
    assert state[[1, 7, 20]].tolist() == ["idle", "cc", "idle"]


def test_a_reason_with_commas_is_quoted_and_the_log_reader_still_takes_the_trace(tmp_path):
    events = [{"at_s": 0, "temperature_c": 43}, {"at_s": 1, "fault": "monitor_fault"}]
    evencell.simulate(scenario(duration_s=6, event=events)).write(tmp_path)
    rows = csv_rows(tmp_path / "trace.csv")
    assert "charge_hot" in rows[0]["warnings"].split()
    assert rows[-1]["reason"].startswith("chip_fault: monitor 1, status")
    assert read_log(tmp_path / "trace.csv", need=(), trace=True).faults == [row["faults"] for row in rows]
