"""Cell files that hold only a datasheet's values."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pytest

import evencell
from evencell.cli import main
from evencell.config import tomlfile
from evencell.config.cellfile import load_cell, parse_cell
from evencell.config.celltemplate import cell_template
from evencell.config.chemistry import CHEMISTRIES, find
from evencell.config.profile import load_profile
from evencell.errors import InputError
from evencell.fitting.replay import replay, score
from evencell.logs import read_log
from evencell.sim.pack.cells import Cell
from shared_data import shared

NAMES = [each.name for each in CHEMISTRIES]


def cell(chemistry="NMC", **changes):
    """The example, with keys such as `limits__full_v` changed, or removed by None."""
    data = tomllib.loads(cell_template(find(chemistry)))
    for key, value in changes.items():
        *table, name = key.split("__")
        (data[table[0]] if table else data)[name] = value
    return parse_cell(tomlfile.given(data, "cell.toml"))


def written(folder, chemistry):
    path = folder / "cell.toml"
    assert main(["init", "cell", str(path), "--chemistry", chemistry]) == 0
    return path


def discharge(cell_type, amps, at_ah):
    """The simulator's voltages on the way down from a charge."""
    plant, volts, out_ah = Cell(cell_type, cell_type.capacity_ah, 0.9), [], 0
    plant.step(0.001 * cell_type.capacity_ah, 360_000)
    for ah in at_ah:
        plant.step(-amps, 3600 * (ah - out_ah) / amps)
        volts.append(plant.emf_v - plant.r0_ohm * amps)
        out_ah = ah
    return volts


@pytest.mark.parametrize("chemistry", NAMES)
def test_the_template_loads_as_written_and_with_every_option_and_says_what_it_is(tmp_path, chemistry):
    path = written(tmp_path, chemistry.lower())
    typical = load_cell(path)
    assert "EXAMPLE" in typical.limits_source and f"typical of {chemistry}, not measured" in typical.caveat
    assert typical.firmware_model()[-1] == typical.roughness > 1
    path.write_text(re.sub(r"(?m)^# (\w+ = )", r"\1", path.read_text()))
    assert 1 < load_cell(path).roughness < typical.roughness


def test_amperes_stay_amperes_for_a_large_cell_and_multiply_in_parallel(tmp_path):
    text = cell_template(find("LFP")).replace("capacity_ah = 100", "capacity_ah = 280")
    (tmp_path / "pack.toml").write_text(
        'topology = "passive"\ncell = "big.toml"\ncells = 16\n[circuit]\nbleed_mohm = 33000'
    )
    for parallel in 1, 3:
        (tmp_path / "big.toml").write_text(text.replace("# parallel = 1", f"parallel = {parallel}"))
        profile = load_profile(tmp_path / "pack.toml")
        assert (profile.capacity_ah, profile.limits["charge_max_ma"]) == (280 * parallel, 100_000 * parallel)


def test_a_pulse_shows_the_stated_resistance_and_less_in_parallel():
    group = cell("LTO", ac_resistance_mohm=None, dc_resistance_mohm=0.8, parallel=2)
    plant = Cell(group, 80, 0.5)
    plant.step(-80, 10)
    assert (plant.ocv_v - plant.emf_v) / 80 + plant.r0_ohm == pytest.approx(0.0004, rel=0.01)


def test_the_capacity_lies_between_the_stated_voltages():
    circuit = cell(limits__full_v=4.35, limits__undervoltage_v=3.0).circuit
    assert (circuit.ocv_v[0], circuit.ocv_v[-1]) == pytest.approx((3.0, 4.35), abs=0.06)


@pytest.mark.parametrize("amps", [0, 6, 31])
def test_a_curve_at_any_current_gives_the_rest_voltage_of_the_cell_that_it_was_taken_from(amps):
    leaf = load_cell("nissan-leaf")  # it rests up to 0.3 V above the typical curve
    at_ah = 31 * np.array([0.01, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.95, 0.99])
    curve = {"current_a": amps, "discharged_ah": at_ah, "volts": discharge(leaf, amps or 0.01, at_ah)}
    made = cell(capacity_ah=31, ac_resistance_mohm=None, dc_resistance_mohm=1.9, curve=curve).circuit
    soc = [0.2, 0.35, 0.5, 0.65, 0.8]
    assert np.interp(soc, made.ocv_soc, made.ocv_v) == pytest.approx(
        np.interp(soc, leaf.circuit.ocv_soc, leaf.circuit.ocv_v), abs=0.005 + 0.0008 * amps
    )  # at 31 A the points lie 0.11 V lower


def test_a_flat_curve_with_equal_points_is_followed_by_the_simulated_cell():
    at_ah, volts = [3, 20, 30, 40, 50, 70, 90, 97, 100], [3.3, 3.24, 3.24, 3.22, 3.21, 3.18, 3.1, 2.85, 2.5]
    made = cell("LFP", curve={"current_a": 50, "discharged_pct": at_ah, "volts": volts})
    assert discharge(made, 50, at_ah[:6]) == pytest.approx(volts[:6], abs=0.012)
    assert np.interp(0.5, made.circuit.ocv_soc, made.circuit.ocv_v) == pytest.approx(3.295, abs=0.01)


@pytest.mark.parametrize("limits", [{}, {"limits__full_v": 3.45, "limits__undervoltage_v": 2.9}])
def test_an_lfp_cells_voltage_rises_with_soc_after_a_charge_and_after_a_discharge(limits):
    circuit = cell("LFP", **limits).circuit
    gap_v = np.interp(circuit.ocv_soc, circuit.soc, circuit.at(25).tables["hysteresis_v"])
    assert np.diff([circuit.ocv_v - gap_v, circuit.ocv_v + gap_v]).min() > 0


POINTS = {"current_a": 0.6, "discharged_ah": [0, 1, 2, 3], "volts": [4.1, 3.8, 3.55, 2.5]}


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"capacity_ah": None}, "capacity_ah: missing"),
        ({"capacity_ah": 3000}, "charge_max_a: 3 A is 0.001 C for capacity_ah = 3000"),
        ({"capacity_ah": "3 Ah"}, "capacity_ah: must be a number"),
        ({"parallel": 2.5}, "parallel: must be a whole number"),
        ({"ac_resistance_mohm": 0.025}, "ac_resistance_mohm: 0.025 is outside .* in milliohms"),
        ({"ac_resistance_mohm": None, "resistance": 25}, "ac_resistance_mohm: missing .found 'resistance'"),
        ({"dc_resistance_mohm": 35}, "ac_resistance_mohm: remove it"),
        ({"limits__full_v": 4200}, "limits.full_v: .* in volts"),
        ({"limits__full_v": 3.65}, "limits.full_v: .* for NMC; it would suit LFP"),
        ({"limits__overvoltage_v": 4.2}, "limits.overvoltage_v: 4.2 must be at least 0.03 V above full_v"),
        ({"limits__overvoltage_v": 4.8}, "limits.overvoltage_v: .* would not protect"),
        ({"limits__empty_v": 2.4}, "limits.empty_v: .* above undervoltage_v"),
        ({"limits__discharge_max_a": 10_000}, "limits.discharge_max_a: .* in amperes"),
        ({"limits__discharge_max_a": -10}, "limits.discharge_max_a: .* above zero"),
        ({"limits__discharge_max_c": 3}, "limits.discharge_max_c: .* the current is discharge_max_a"),
        ({"limits__charge_min_c": 32}, "limits.charge_min_c: .* degrees Celsius"),
        ({"limits__charge_advised_a": 4}, "limits.charge_advised_a: must not be above"),
        ({"limits__full_mv": 4100}, "limits.full_mv: unknown key; did you mean 'full_v'"),
        ({"curve": POINTS | {"current_a": None}}, "curve.current_a: missing"),
        ({"curve": POINTS | {"current_a": 600}}, "curve.current_a: 600 A is 200 C"),
        ({"curve": POINTS | {"discharged_ah": [0, 1000, 2000, 3000]}}, "curve.discharged_ah: runs from 0 to"),
        ({"curve": POINTS | {"discharged_ah": [3, 2, 1, 0]}}, "curve.volts: must fall"),
        ({"curve": POINTS | {"soc_pct": [100, 60, 30, 0]}}, "curve.soc_pct: give one of"),
        ({"curve": POINTS | {"volts": [4.1, 3.8, 2.5]}}, "curve.volts: 3 values for the 4"),
        ({"curve": POINTS | {"volts": [4100, 3800, 3550, 2500]}}, "curve.volts: 4100 is outside"),
        ({"curve": POINTS | {"volts": [3.4, 3.25, 3.2, 2.5]}}, "curve.volts: .* below a typical NMC cell"),
    ],
)
def test_a_mistake_is_named_by_its_key(changes, complaint):
    with pytest.raises(InputError, match=f"^cell.toml: (limits.)?{complaint}"):
        cell(**changes)


def test_an_unknown_chemistry_is_refused_with_those_that_are_known():
    with pytest.raises(InputError, match=r"chemistry: unknown value 'lead'; .* LFP, LTO, sodium-ion"):
        parse_cell(tomlfile.Table({"chemistry": "lead"}, Path("cell.toml")))


def small_pack(path, profile, soc_pct, **keys):
    limits = {"charge_max_ma": 2000, "discharge_max_ma": 2000}
    pack = {"cell": path, "capacity_ah": 0.5, "soc_pct": soc_pct}
    return evencell.simulate({"profile": profile, "pack": pack, "limits": limits, **keys})


@pytest.mark.parametrize("chemistry", ["LTO", "sodium-ion"])
@pytest.mark.filterwarnings("ignore:.*idle winding")
def test_the_charger_does_not_take_a_low_voltage_chemistry_for_a_deeply_discharged_cell(tmp_path, chemistry):
    mains = [{"at_s": 0, "mains_v": 100}]
    run = small_pack(written(tmp_path, chemistry), "charger-5s", [20] * 5, event=mains, duration_s=30)
    assert run.trace["cell1_soc"][-1] > 0.21 and not run.summary["faults"]


@pytest.mark.slow
@pytest.mark.parametrize("chemistry", NAMES[1:])
def test_other_chemistries_are_balanced_and_cycled_with_no_fault_but_the_end_of_discharge(
    tmp_path, chemistry
):
    cycling = {"discharge_a": 1, "charge_a": 1, "rest_s": 30}
    socs = [20, 12, 20, 16, 20, 20]
    run = small_pack(written(tmp_path, chemistry), "half-bridge-4s", socs, cycling=cycling, duration_s=9000)
    assert run.summary["faults"] == ["undervoltage"] and not run.summary["violations"]
    assert run.summary["cycles"][0]["finished"]
    assert min(run.trace[f"cell{n}_soc"][-1] for n in range(1, 7)) > 0.96


HG2 = {"capacity_ah": 3.0, "ac_resistance_mohm": 20, "limits__discharge_max_a": 20}
# Read to 10 mV off its slow discharge, as one would off a graph.
HG2_CURVE = {
    "current_a": 0.15,
    "discharged_ah": [0, 0.2, 0.5, 1.0, 1.5, 2.0, 2.3, 2.6, 2.78],
    "volts": [4.18, 4.09, 4.04, 3.87, 3.69, 3.54, 3.44, 3.16, 2.8],
}


@pytest.mark.parametrize("curve", [None, pytest.param(HG2_CURVE, marks=pytest.mark.slow)])
def test_a_measured_drive_is_followed_from_the_datasheet_alone_with_an_honest_sigma(curve):
    log = read_log(shared("cells/more/hg2_n10c_mixed3.csv")).columns
    rmse, covered = score(*replay(log, cell(**HG2, curve=curve)), log["soc_ref"])
    assert rmse < 7 and covered > 0.9
