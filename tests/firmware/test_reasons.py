"""Whenever a controller declines to work, it says why."""

import re

import pytest

from evencell import reasons
from rig import LFP, needs_micropython

LOADED = {"voltage_v": [3.72, 3.7, 3.7, 3.7], "capacity_ah": 1, "event": [{"at_s": 0, "current_a": -2}]}
FLYBACK = {"soc_pct": [60, 62, 70]}
LOW = {"voltage_v": [3.6] * 5}
PLUGGED = {"at_s": 0, "mains_v": 100}


@pytest.mark.parametrize(
    ("profile", "keys", "state", "reason"),
    [
        ("half-bridge-4s", LFP | {"soc_pct": [35, 50, 65, 80]}, "idle", "under balance_floor_mv"),
        ("half-bridge-4s", LOADED, "idle", "waits for less load"),
        ("hierarchical-8s", {"settings": {"peak_limit_ma": 500}}, "refused", "predicted peak current"),
        ("passive-16s", LFP | {"soc_pct": [10, 30, 30, 30]}, "idle", "waits for the top of a charge"),
        ("flyback-3s", FLYBACK | {"settings": {"frequency_hz": 20000}}, "refused", "no pulse lets the core"),
        ("flyback-3s", FLYBACK | {"settings": {"on_limit_us": 5}}, "refused", "no pulse lets the core"),
        ("flyback-3s", LFP | {"soc_pct": [45, 50, 55]}, "idle", "SOC too uncertain"),
        (
            "charger-5s",
            {"voltage_v": [4.18, 4.12, 4.12], "settings": {"full_mv": 4000}},
            "refused",
            "nothing to switch",
        ),
    ],
)
def test_an_uneven_pack_that_is_not_balanced_is_told_why(make_bench, profile, keys, state, reason):
    bench = make_bench(profile, **keys)
    bench.run(15)
    status = bench.ask("status")
    assert status["balance"] == state and status["balance_reason"].startswith(reason)
    assert reasons.meaning(status["balance_reason"]) and not bench.switching


@pytest.mark.parametrize("profile", ["half-bridge-4s", "hierarchical-8s", "flyback-3s", "passive-16s"])
def test_an_even_pack_needs_no_reason(make_bench, profile):
    bench = make_bench(profile, voltage_v=[3.7] * 4, cell="ncr18650pf")
    bench.run(4)
    assert bench.ask("balance") == {"type": "balance", "balance": "idle", "balance_reason": ""}


@pytest.mark.parametrize(
    ("events", "keys", "reason"),
    [
        ([PLUGGED | {"mains_v": 70}], {}, "under mains_min_v"),
        ([PLUGGED, {"at_s": 4, "mains_v": 70}], {}, "under mains_min_v"),
        ([PLUGGED | {"temperature_c": -5}], {}, "charge_cold: "),
        ([PLUGGED | {"mains_v": 230}], {"settings": {"charge_ma": 10}}, "too little current"),
    ],
)
def test_a_charger_that_does_not_charge_says_why(make_bench, events, keys, reason):
    bench = make_bench("charger-5s", **LOW, event=events, **keys)
    bench.run(8)
    assert bench.ask("status")["charger_reason"].startswith(reason) and not bench.switching


@pytest.mark.parametrize(
    ("profile", "keys", "line"),
    [
        ("flyback-3s", FLYBACK, "frequency_hz 20000"),
        ("flyback-3s", FLYBACK, "on_limit_us 10"),
        ("flyback-3s", FLYBACK, "peak_limit_ma 500"),
        ("half-bridge-4s", {"voltage_v": [4.1, 4.1, 4.08, 4.08]}, "peak_limit_ma 500"),
    ],
)
def test_set_warns_of_a_dead_end_and_the_value_that_it_advises_works(make_bench, profile, keys, line):
    bench = make_bench(profile, **keys)
    name, value = line.split()
    *_, warning, last = bench.console(f"set {line}").split("\n")
    assert last == "ok" and bench.ask(f"get {name}")["settings"] == {name: int(value)}
    bench.run(8)
    assert bench.ask("status")["balance"] == "refused"
    advised = int(re.fullmatch(rf"warning: .*; needs {name} [<>]= (\d+)", warning)[1])
    margin = 50 * (profile == "half-bridge-4s")  # its 20 mV are 5 mV over the least, and the loop has 0.1 Ohm
    assert "warning" not in bench.ask(f"set {name} {advised + margin}")
    bench.run_until(lambda: bench.switching, within_s=10)


def test_set_warns_of_a_floor_that_no_cell_can_reach(bench):
    warning = bench.ask("set full_mv 4000 balance_floor_mv 4100")["warning"]
    assert warning == "under balance_floor_mv; needs full_mv >= 4101; needs balance_floor_mv <= 3999"


@pytest.mark.slow
@needs_micropython
def test_the_smallest_board_gives_the_same_advice(make_bench):
    benches = [
        make_bench("flyback-3s", **FLYBACK, board="nucleo-f446re", runtime=runtime)
        for runtime in ("cpython", "micropython")
    ]
    source, build = (bench.console("set frequency_hz 20000") for bench in benches)
    assert source == build and "needs frequency_hz <= 4" in build


def test_better_switches_do_not_let_a_window_outgrow_the_windings_clamp(make_bench):
    keys = {"circuit": {"switch_v": 100, "clamp_v": 20}, "event": [PLUGGED]}
    bench = make_bench("charger-5s", voltage_v=[4.05] * 5, **keys)
    bench.run(8)
    first, last = bench.ask("status")["window"]
    assert last - first + 1 == 3  # five cells are over 20 V
