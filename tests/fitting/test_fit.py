"""`evencell fit`."""

import numpy as np
import pytest

from evencell.cli import main
from evencell.config.cellfile import RESISTANCES, CellType, load_cell
from evencell.fitting.samples import prepare
from evencell.fitting.solve import solve
from evencell.fitting.validate import biased_score
from evencell.logs import read_log
from shared_data import shared


def write_pulse_log(path, pulses=19, first_soc=1.0):
    """A 2 Ah cell with a straight OCV from 3.2 to 4.2 V, 40 mOhm in series and one 20 mOhm, 80 s RC pair."""
    soc, rc_v, lines = first_soc, 0.0, ["time_s,current_a,voltage_v,temp_c"]
    currents = [0] + [amps for n in range(pulses) for amps in [-(2 ** (n % 3))] * (72 >> n % 3) + [0] * 40]
    for row, current_a in enumerate(currents):
        soc += current_a * 5 / 7200
        rc_v += (0.02 * current_a - rc_v) * (1 - np.exp(-5 / 80))
        lines.append(f"{5 * row},{current_a},{3.2 + soc + 0.04 * current_a + rc_v:.4f},25")
    path.write_text("\n".join(lines) + "\n")


def test_a_known_circuit_is_recovered_from_a_log_with_no_soc_column(tmp_path, capsys):
    write_pulse_log(tmp_path / "pulses.csv")
    options = [
        "--capacity-ah",
        "2",
        "--like",
        "ncr18650pf",
        "--limit",
        "charge_max_mc=500",
        "--credit",
        'By "me"',
        "--rated-ah",
        "1.9",
        "--limits-source",
        "A guess",
    ]
    assert (
        main(["fit", str(tmp_path / "pulses.csv"), "--out", str(tmp_path / "new/cell.toml"), *options]) == 0
    )

    cell = load_cell(tmp_path / "new/cell.toml")
    circuit = cell.circuit
    assert (cell.rated_ah, cell.limits_source) == (1.9, "A guess")
    assert cell.limits == load_cell("ncr18650pf").limits | {"charge_max_mc": 500}
    assert np.interp([0.2, 0.5, 0.9], circuit.ocv_soc, circuit.ocv_v) == pytest.approx(
        [3.4, 3.7, 4.1], abs=0.002
    )
    warm = next(isotherm for isotherm in circuit.isotherms if isotherm.celsius == 25)
    assert warm.tables["series_ohm"][5] == pytest.approx(0.04, rel=0.05)
    assert sum(warm.tables[key][5] for key in RESISTANCES) + warm.lag[0] / 2 == pytest.approx(0.06, rel=0.05)
    assert "pulses.csv" in capsys.readouterr().out
    assert (tmp_path / "new/cell.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("log", "options", "complaint"),
    [
        ({}, [], "give --like CELL"),
        ({}, ["--like", "ncr18650pf", "--limit", "full_mv=4.2"], "whole number"),
        ({}, ["--like", "ncr18650pf", "--limit", "ful_mv=4100"], "did you mean 'full_mv'"),
        ({}, ["--like", "ncr18650pf", "--limit", "full_mv=4400"], "must be below overvoltage_mv"),
        ({}, ["--like", "ncr18650pf", "--capacity-ah", "1"], "more than --capacity-ah"),
        ({}, ["--like", "ncr18650pf", "--out", "log.csv"], "is an input"),
        ({}, ["--like", "ncr18650pf", "--leave-out", "*"], "but not all"),
        ({}, ["--like", "ncr18650pf", "--rated-ah", "20"], "--rated-ah"),
        ({}, ["--like", "a123-26650"], "above this cell's"),
        ({"pulses": 3}, ["--like", "ncr18650pf"], "cover only 85% to 100%"),
        ({"pulses": 9, "first_soc": 0.5}, ["--like", "ncr18650pf"], "never full"),
    ],
)
def test_what_cannot_be_fitted_is_refused(tmp_path, monkeypatch, capsys, log, options, complaint):
    monkeypatch.chdir(tmp_path)
    write_pulse_log(tmp_path / "log.csv", **log)
    assert main(["fit", "log.csv", "--capacity-ah", "2", "--out", "cell.toml", *options]) == 2
    assert complaint in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["log.csv"]


def test_a_packs_log_is_refused_with_the_way_to_pick_a_cell(tmp_path, capsys):
    (tmp_path / "pack.csv").write_text("time_s,current_a,cell1_v,cell2_v\n0,-1,3.7,3.8\n1,-1,3.7,3.8\n")
    options = ["--capacity-ah", "2", "--like", "ncr18650pf", "--out", str(tmp_path / "cell.toml")]
    assert main(["fit", str(tmp_path / "pack.csv"), *options]) == 2
    assert "--column voltage=cell2" in capsys.readouterr().err


def fitted(shipped, paths):
    rate = shipped.circuit.hysteresis_rate
    samples = [prepare(read_log(path).columns, shipped.capacity_ah, rate) for path in paths]
    circuit = solve(samples).circuit(shipped.capacity_ah, rate)
    return CellType(shipped.name, shipped.path, shipped.capacity_ah, shipped.limits, circuit)


def measured_logs(prefix):
    return [path for path in sorted(shared("cells").rglob(f"{prefix}_*.csv")) if is_fitted(path)]


def is_fitted(path):
    return "ocv_c20" not in path.name and path.parent.name != "exports"


@pytest.mark.parametrize(
    ("name", "prefix"),
    [
        ("ncr18650pf", "pan"),
        ("a123-26650", "lfp"),
        pytest.param("lg-hg2", "hg2", marks=pytest.mark.slow),
        pytest.param("nissan-leaf", "leaf", marks=pytest.mark.slow),
    ],
)
def test_the_shipped_cells_are_what_the_fit_makes(name, prefix):
    shipped = load_cell(name)
    circuit = fitted(shipped, measured_logs(prefix)).circuit
    assert circuit.ocv_v == pytest.approx(shipped.circuit.ocv_v, abs=2e-4)
    for made, kept in zip(circuit.isotherms, shipped.circuit.isotherms, strict=True):
        assert made.lag == pytest.approx(kept.lag, abs=2e-4)
        assert made.tables == {
            key: pytest.approx(row, rel=0.01, abs=2e-4) for key, row in kept.tables.items()
        }


@pytest.mark.slow
def test_ncr18650pf_meets_its_targets_on_a_drive_cycle_left_out_of_the_fit():
    paths = measured_logs("pan")
    cell = fitted(load_cell("ncr18650pf"), [path for path in paths if "_nn" not in path.name])
    logs = [
        read_log(path).columns for path in paths if path.stem in ("pan_10c_nn", "pan_0c_nn", "pan_n10c_nn")
    ]
    for mid_start, most_points in ((False, 0.8), (True, 1.2)):
        scores = [biased_score(log, cell, mid_start, ((-1) ** n,)) for n, log in enumerate(logs)]
        rmse, covered = np.mean(scores, axis=0)
        assert rmse < most_points
        assert covered > 0.9
