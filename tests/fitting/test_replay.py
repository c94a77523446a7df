"""`evencell replay`."""

import numpy as np
import pytest

from evencell.cli import main
from evencell.config.cellfile import load_cell
from evencell.fitting.validate import biased_score
from evencell.logs import read_log
from shared_data import shared

HEADER = "time_s,current_a,voltage_v,temp_c\n"


def run(log, out, *options, cell="ncr18650pf"):
    assert main(["replay", str(log), "--cell", cell, "--out", str(out), *options]) == 0
    assert out.read_text().startswith("time_s,soc,soc_sigma,capacity_ah")
    return np.loadtxt(out, delimiter=",", skiprows=1, ndmin=2)


@pytest.mark.parametrize(
    ("cell", "name", "most_points"),
    [
        ("ncr18650pf", "pan_25c_hppc", 1),
        ("ncr18650pf", "pan_25c_charge_cccv", 1.5),
        ("a123-26650", "lfp_25c_ocv_c30_discharge", 2),
    ],
)
def test_uneven_and_long_steps_give_a_row_each_and_follow_the_tester(tmp_path, cell, name, most_points):
    log = shared(f"cells/{name}.csv")
    measured = np.loadtxt(log, delimiter=",", skiprows=1)
    result = run(log, tmp_path / "soc.csv", cell=cell)
    assert np.array_equal(result[:, 0], measured[:, 0])
    assert 100 * np.sqrt(np.mean((result[:, 1] - measured[:, 4]) ** 2)) < most_points


def test_the_reference_column_does_not_change_the_estimate(tmp_path):
    results = []
    for reference in (0.1, 0.9):
        rows = "".join(f"{t},-1,3.7,25,{reference}\n" for t in range(50))
        (tmp_path / "log.csv").write_text(HEADER.strip() + ",soc_ref\n" + rows)
        results.append(run(tmp_path / "log.csv", tmp_path / "soc.csv"))
    assert np.array_equal(*results)


def test_a_year_long_gap_and_a_dropped_reading_are_survived(tmp_path):
    (tmp_path / "log.csv").write_text(HEADER + "0,0,3.662,25\n0,0,3.662,25\n5,0,0,25\n3e7,0,3.662,25\n")
    assert run(tmp_path / "log.csv", tmp_path / "soc.csv")[:, 1] == pytest.approx([0.5] * 4, abs=0.02)


@pytest.mark.parametrize(
    ("row", "options", "complaint"),
    [
        ("0,-1,14.8,25", [], "14.8"),
        ("0,-2900,3.7,25", [], "2900"),
        ("0,-1,3.7,25", ["--capacity-ah", "0"], "--capacity-ah"),
        ("0,-1,3.7,25", ["--out", "log.csv"], "is an input"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(tmp_path, monkeypatch, capsys, row, options, complaint):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "log.csv").write_text(HEADER + row + "\n")
    assert main(["replay", "log.csv", "--cell", "ncr18650pf", "--out", "soc.csv", *options]) == 2
    assert complaint in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == [HEADER + row + "\n"]


@pytest.mark.parametrize(("mid_start", "most_points"), [(False, 1.6), (True, 6)])
def test_lfp_meets_its_targets_through_biased_sensors(mid_start, most_points):
    scores = [
        biased_score(
            read_log(shared(f"cells/{name}.csv")).columns, load_cell("a123-26650"), mid_start, (sign,)
        )
        for name, sign in (("lfp_5c_dyn", 1), ("lfp_25c_udds", -1))
    ]
    rmse, covered = np.mean(scores, axis=0)
    assert rmse < most_points
    assert covered > 0.9
