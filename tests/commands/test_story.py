"""What `sim`, `build` and `gates` tell someone who comes from one of the papers."""

import re

import numpy as np
import pytest
from matplotlib.figure import Figure

import evencell
from evencell.config import dead_ends
from rig import scenario

pytestmark = pytest.mark.filterwarnings("ignore:.*idle winding")
TOO_FAST = "flyback-3s --set duration_s=15 --set settings.frequency_hz=20000"


@pytest.fixture
def run(command, monkeypatch):
    """`command`, with `run.panels`: the axes that it would have drawn, by their labels."""

    def keep(figure, *_, **__):
        command.panels = {axes.get_ylabel().split("\n")[0]: axes for axes in figure.axes}

    monkeypatch.setattr(Figure, "savefig", keep)
    return command


def test_a_flyback_that_is_too_fast_is_warned_of_refused_and_explained(run):
    printed = run(f"sim {TOO_FAST}")
    assert re.search(r"warning: .*will not balance.* frequency_hz <= 4\d\d\d,", printed)
    assert re.search(r"balancing +refused\n +refused +no pulse lets the core reset", printed)
    assert " no pulse lets the core reset" in [text.get_text() for text in run.panels[""].texts]
    assert "Balancing current (A)" not in run.panels
    assert "never switched in this run; not balancing: no pulse" in run(f"gates {TOO_FAST}", status=1)


def test_a_profile_that_cannot_work_is_told_so_by_gates(run, tmp_path):
    circuit = (
        "{magnetizing_uh = 82, leakage_nh = 700, snubber_nf = 40000, loop_mohm = 20, efficiency_pct = 80}"
    )
    profile = f'topology = "flyback"\ncell = "ncr18650pf"\ncells = 3\ncircuit = {circuit}\n'
    (tmp_path / "p.toml").write_text(profile + "settings.frequency_hz = 5000")
    assert "with this profile; no pulse lets the core reset" in run("gates --profile p.toml", status=1)


def test_a_balancer_at_rest_shows_its_currents_and_no_flat_panel(run):
    assert re.search(r"efficiency \d\d\.\d %", run("sim half-bridge-4s --set duration_s=20"))
    assert not {"Current (A)", "Temp. (°C)"} & {*run.panels}
    ends = [line.get_ydata()[-1] for line in run.panels["Balancing current (A)"].lines[1:]]
    assert np.sign(ends).tolist() == [-1, -1, 1, 1]  # from 3.9, 3.8, 3.6 and 3.5 V


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("settings.balance_auto=0", "balance_auto is 0"),
        ("settings.balance_start_mv=450", "over balance_start_mv = 450"),
    ],
)
def test_a_setting_that_keeps_the_balancer_idle_is_named(run, change, words):
    assert words in run(f"sim half-bridge-4s --set duration_s=8 --set {change}")


def test_a_mains_that_is_too_low_is_a_reason_and_no_mains_is_none():
    def reasons(events):
        summary = evencell.simulate(scenario("charger-5s", 10, soc_pct=[50] * 5, event=events)).summary
        return [(each["part"], each["reason"]) for each in summary["reasons"]]

    assert reasons([{"at_s": 0, "mains_v": 70}]) == [("charging", "under mains_min_v")]
    assert reasons([]) == []


def test_a_charge_has_its_time_window_and_power_factor():
    keys = {"soc_pct": [98] * 3, "event": [{"at_s": 5, "mains_v": 100}], "settings": {"tail_pct": 20}}
    result = evencell.simulate(scenario("charger-5s", 200, **keys))
    trace, summary = result.trace, result.summary
    flowing = np.flatnonzero(trace["current_a"])
    assert summary["charge_time_s"] == pytest.approx(flowing[-1] - flowing[0], abs=2)
    assert trace["charger"][[0, -1]].tolist() == ["idle", "done"]
    row = flowing[5]
    assert (trace["window_first"][row], trace["window_last"][row]) == (1, 3)
    # By hand: the filter's 680 nF draw 2.1 var from 100 V at 50 Hz, and the stage is a resistor.
    watts = trace["mains_w"][flowing[3:]]
    assert trace["power_factor"][flowing[3:]] == pytest.approx(watts / np.hypot(watts, 2.14), abs=0.02)
    into_cells_w = trace["current_a"][row] * result.cells("v")[row].sum()
    assert summary["charge_efficiency_pct"] == pytest.approx(
        100 * into_cells_w / trace["mains_w"][row], abs=2
    )


@pytest.mark.parametrize(
    ("profile", "keys", "advice"),
    [
        # 4.2 V across 287 uH for a quarter of 200 us, shared by two windings; and 15 mV over 0.1 Ohm.
        ("half-bridge-4s", {"settings": {"peak_limit_ma": 500}}, "peak_limit_ma >= 515"),
        ("hierarchical-8s", {"soc_pct": [50] * 96}, "circuit.leakage_nh >= "),
        (
            "passive-16s",
            {"settings": {"full_mv": 3450, "balance_floor_mv": 3500}},
            "balance_floor_mv <= 3449",
        ),
        ("charger-5s", {"soc_pct": [50] * 11}, "circuit.switch_v >= 43"),  # ten cells of 4.25 V
        ("charger-5s", {"soc_pct": [50] * 5, "circuit": {"turns": 3}}, "circuit.turns >= 4"),
        ("charger-5s", {"soc_pct": [50] * 5, "settings": {"dead_time_ns": 2000}}, "dead_time_ns <= 1753"),
        ("charger-5s", {"soc_pct": [50] * 5}, "blocks 43.4 V"),
    ],
)
def test_a_dead_end_comes_with_the_values_that_would_work(profile, keys, advice):
    keys = {"soc_pct": [50] * 4} | keys
    assert advice in "\n".join(dead_ends.describe(scenario(profile, **keys).profile))


@pytest.mark.parametrize(("keys", "mains_v"), [({"circuit": {"switch_v": 60}}, None), ({}, [230]), ({}, [])])
def test_the_idle_winding_is_safe_with_better_switches_short_windows_or_no_charge(keys, mains_v):
    assert dead_ends.describe(scenario("charger-5s", soc_pct=[50] * 5, **keys).profile, mains_v) == []


def test_gates_shows_all_six_of_the_chargers_patterns_with_their_pins(run):
    printed = run("gates charger-5s-patterns --board pybv11")
    blocks = re.split(r"\n(?=\S)", printed)
    windings = {" ".join(re.findall(r"(?:ns  |held on +)(S\d)", block)) for block in blocks}
    assert windings - {""} == {"S1 S2", "S1 S5", "S3 S4", "S4 S3", "S3 S3", "S2 S2"}
    assert "S1 (PC7), S5 (via PC6)" in printed  # TIM8's CH2 and CH1


@pytest.mark.parametrize("words", ["", "flyback-3s --profile flyback-3s", "--profile flyback-3s --set a=1"])
def test_gates_takes_a_scenario_or_a_profile(run, words):
    assert "scenario" in run(f"gates {words}", status=2)


def test_an_inverters_frames_are_written_as_candump_writes_them(run, tmp_path):
    assert "can.log" in run("sim home-16s --set duration_s=4 --out run")
    lines = (tmp_path / "run/can.log").read_text().splitlines()
    frames = [
        re.fullmatch(r"\(\d{10}\.\d{6}\) can0 ([0-9A-F]{3})#(?:[0-9A-F]{2}){1,8}", line) for line in lines
    ]
    assert {"351", "355", "356"} <= {frame[1] for frame in frames}
