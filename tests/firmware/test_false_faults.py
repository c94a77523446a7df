"""Healthy packs and accepted settings that must raise no fault, and settings that would strand a pack."""

import json
import zlib

import pytest

from evencell.errors import EvencellWarning, InputError
from rig import CLOSED, DISCHARGE_ONLY, LEVEL, OPEN, PLUGGED, scenario, trips


@pytest.mark.parametrize(("soc_pct", "amps", "celsius"), [(90, -2.9, 25), (95, -5, 5), (103, -2.9, 25)])
def test_a_cell_over_its_limit_that_rebounds_from_a_load_is_no_weld(make_bench, soc_pct, amps, celsius):
    bench = make_bench(soc_pct=[90] * 4)
    bench.set(current_a=amps, temperature_c=celsius)
    bench.run(30)
    for cell in 1, 2, 3, 4:
        bench.set_cell(cell, soc_pct / 100)
    if soc_pct < 100:
        bench.ask("set full_mv 3400 overvoltage_mv 3450")
    bench.run(5)
    bench.set(current_a=0)
    bench.run(120)
    assert bench.switches == DISCHARGE_ONLY and "charge_switch_welded" not in trips(bench)


def test_a_weld_that_only_the_voltage_showed_can_be_cleared_once_it_is_mended(make_bench):
    bench = make_bench(
        voltage_v=[4.2] * 4,
        capacity_ah=1,
        hardware={"current_range_ma": 15000},
        settings={"current_drift_bp": 500},
    )
    weld = bench.inject("charge_switch_welded")
    bench.set(current_a=0.7)
    bench.run_until(lambda: bench.switches == OPEN, within_s=2000, step_s=2)
    assert "charge_switch_welded" in bench.faults
    bench.mend(weld)
    bench.run(1)
    assert "welded" not in bench.console("clear")
    bench.run_until(lambda: bench.switches == DISCHARGE_ONLY, within_s=1)


@pytest.mark.parametrize("board", ["pico", "pybv11"])
def test_the_sensors_noise_is_no_weld_however_little_drift_is_set(make_bench, board):
    bench = make_bench(voltage_v=LEVEL, settings={"current_drift_bp": 1}, board=board)
    bench.set(temperature_c=-25)
    bench.run(60)
    assert set(trips(bench)) == {"charge_cold", "discharge_cold"}


def test_a_current_limit_under_the_sensors_own_error_trips_on_a_current_and_not_at_rest(make_bench):
    limits = {"charge_max_ma": 10, "discharge_max_ma": 10}
    bench = make_bench(voltage_v=LEVEL, settings=limits, plant={"current_offset_ma": 100})
    bench.always(lambda: bench.switches == CLOSED, 30, step_s=1)
    bench.set(current_a=0.15)
    bench.run_until(lambda: bench.switches == DISCHARGE_ONLY, within_s=5.1)


STRANDING = [
    ("half-bridge-4s", {"undervoltage_mv": 3700, "empty_mv": 3750, "full_mv": 3950}, "undervoltage_mv", 3600),
    ("home-16s", {"float_mv": 2500, "empty_mv": 3000}, "float_mv", 3050),
]


@pytest.mark.parametrize(("profile", "values", "name", "mended"), STRANDING)
def test_settings_that_would_strand_the_pack_are_refused_and_saved_ones_corrected(
    make_bench, profile, values, name, mended
):
    bench = make_bench(profile, soc_pct=[80] * 4)
    reply = bench.console("set " + " ".join(f"{key} {value}" for key, value in values.items()))
    assert reply.startswith("error: ") and name in reply
    stored = {key if key != "float_mv" else "passive.float_mv": value for key, value in values.items()}
    body = json.dumps(
        {"format": 1, "sequence": 1, "cell": bench.scenario.profile.cell.name, "settings": stored}
    )
    bench.chassis.files["settings.a"] = b"%08x %b" % (zlib.crc32(body.encode()), body.encode())
    bench.inject("power_cycle")
    bench.run(3)
    assert {key: bench.ask("get")["settings"][key] for key in values} == values | {name: mended}
    assert ("corrected", f"{name} from {values[name]} to {mended}") in bench.log


@pytest.mark.parametrize(("profile", "values", "name", "mended"), STRANDING)
def test_a_file_with_such_settings_still_opens_and_says_what_changed(profile, values, name, mended):
    with pytest.warns(EvencellWarning, match=f"settings.{name} would .*; taking {mended}"):
        assert scenario(profile, soc_pct=[80] * 4, settings=values).profile.settings[name] == mended


def test_limits_that_leave_no_room_to_release_undervoltage_are_refused():
    with pytest.raises(InputError, match=r"full_mv \(3950\) must be at least 350 above undervoltage_mv"):
        scenario(limits={"undervoltage_mv": 3700, "empty_mv": 3750, "full_mv": 3950})


def test_a_charger_whose_restart_is_set_below_empty_starts_at_empty(make_bench):
    settings = {"recharge_mv": 1000, "undervoltage_mv": 3400, "empty_mv": 3500}
    bench = make_bench("charger-5s", soc_pct=[100] * 5, settings=settings, event=PLUGGED)
    bench.run_until(lambda: bench.ask("charge")["charger"] == "done", within_s=200, step_s=2)
    for cell in range(1, 6):
        bench.set_cell(cell, 0.18)
    assert 3.4 < min(bench.volts) < 3.5
    bench.run_until(lambda: bench.plant.now().converter.charger_a > 0.1)


@pytest.mark.parametrize("seed", [2, 3, 5])
def test_a_half_bridge_rests_once_only_the_monitors_offsets_are_left(make_bench, seed):
    plant = {"cell_offset_mv": 12, "seed": seed}
    bench = make_bench(soc_pct=[52, 50, 50, 48], capacity_ah=0.1, plant=plant)
    bench.run_until(lambda: bench.switching)
    bench.run_until(lambda: bench.ask("balance")["balance"] == "idle", within_s=1500, step_s=10)
    bench.always(lambda: bench.gates_low, 100, step_s=1)
    assert trips(bench) == []
    bench.set_cell(1, 0.6)
    bench.run_until(lambda: bench.switching)
