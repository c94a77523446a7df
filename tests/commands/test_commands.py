"""build, sim, gates, compare and init, as a user runs them."""

import json
import re

import pytest

from evencell.cli import COMMANDS, main
from evencell.config import paths
from evencell.config.profile import load_profile
from evencell.sim.scenario import load_scenario
from rig import BOARDS, csv_rows

SCENARIO = """profile = "half-bridge-4s"
duration_s = 30

[pack]
voltage_v = [3.9, 3.8, 3.6, 3.5]
capacity_ah = 1.1

[[event]]
at_s = 10
current_a = -2.0

[[event]]
at_s = 20
fault = "open_tap"
tap = 2
"""


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_has_help_with_an_example(name, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([name, "--help"])
    assert re.search(rf"example:\n +.*evencell {name}", capsys.readouterr().out)


def test_sim_writes_the_trace_that_the_design_fixes(command, tmp_path):
    (tmp_path / "s.toml").write_text(SCENARIO)
    assert "open_tap" in command("sim s.toml --out run")  # a fault is a result, not a failure
    trace = csv_rows(tmp_path / "run/trace.csv")
    assert [row["time_s"] for row in trace] == [str(t) for t in range(31)]
    assert (trace[0]["cell1_v"], trace[0]["balancing"], trace[15]["current_a"]) == ("3.9000", "0", "-2.0000")
    assert float(trace[0]["cell4_soc_est"]) == pytest.approx(float(trace[0]["cell4_soc"]), abs=0.02)
    flags = ("balancing", "charge_allowed", "discharge_allowed")
    assert [trace[15][key] for key in (*flags, "faults")] == ["1", "1", "1", ""]
    assert [trace[25][key] for key in flags] == ["0", "0", "0"]
    assert trace[25]["faults"].split()[:2] == ["open_tap", "stale"]
    assert float(trace[25]["current_a"]) == 0
    assert json.loads((tmp_path / "run/summary.json").read_text())["spread_before_mv"] == 400
    assert (tmp_path / "run/plot.png").read_bytes().startswith(b"\x89PNG")
    assert (trace[15]["state"], trace[25]["state"]) == ("balancing", "refused")
    assert trace[25]["reason"].startswith("open_tap") and float(trace[25]["discharge_limit_a"]) == 0


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_toml_saved_on_windows_loads(command, tmp_path, encoding):
    text = "# 25 °C\n" + (paths.BOARDS / "profiles/half-bridge-4s.toml").read_text()
    (tmp_path / "p.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert "files" in command("build --board pico --profile p.toml --out out")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("duration_s = 30", "", "duration_s: missing"),
        ("duration_s = 30", "duration_s = -1", "duration_s: -1 is outside 1 to"),
        ("duration_s = 30", "duration_s = 30\ncolour = 1", "colour: unknown key"),
        ("duration_s = 30", "duration_s = = 30", "not valid TOML"),
        ("half-bridge-4s", "nope", "profile: no profile 'nope'"),
        ("3.6, 3.5", "", "pack.voltage_v: 2 cells, but the half-bridge circuit takes 3 to 12 cells"),
        ("3.9,", "3900,", "pack.voltage_v[1]: 3900 is outside"),
        ("3.9,", "nan,", "pack.voltage_v[1]: nan is outside"),
        ("3.9,", '"3.9",', "pack.voltage_v[1]: must be a number"),
        ("= 1.1", "= [1, 1]", "pack.capacity_ah: 2 values for 4 cells"),
        ("= 1.1", "= 1.1\nsoc_pct = [1, 2, 3, 4]", "pack.voltage_v: give either this or soc_pct"),
        ("= 1.1", '= 1.1\ncell = "lead-acid"', "pack.cell: no cell 'lead-acid'"),
        (
            "= 1.1",
            "= 1.1\n[settings]\nfrequency = 5",
            "settings.frequency: unknown key; did you mean 'frequency_hz'?",
        ),
        (
            "= 1.1",
            "= 1.1\n[settings]\novervoltage_mv = 4400",
            "settings.overvoltage_mv: 4400 is outside 2000 to 4250",
        ),
        (
            "= 1.1",
            "= 1.1\n[settings]\nundervoltage_mv = 3000",
            "settings: empty_mv (2700) must be at least 50 above",
        ),
        (
            "= 1.1",
            "= 1.1\n[limits]\nfull_mv = 4300",
            "limits: overvoltage_mv (4250) must be at least 30 above",
        ),
        ("tap = 2", "tap = 5", "event[2].tap: 5 is outside 0 to 4"),
        ("tap = 2", "", "event[2].tap: missing"),
        ("open_tap", "opentap", "event[2].fault: unknown value 'opentap'; did you mean 'open_tap'?"),
        ("current_a = -2.0", "", "event[1].at_s: nothing happens"),
    ],
)
def test_a_mistake_in_a_scenario_names_the_file_the_key_and_the_cause(command, tmp_path, old, new, message):
    (tmp_path / "s.toml").write_text(SCENARIO.replace(old, new))
    assert f"error: s.toml: {message}" in command("sim s.toml", status=2)


@pytest.mark.parametrize(
    ("source", "old", "new", "message"),
    [
        ("pico", 'charge = "GP21"', 'charge = "GP0"', "pins.gates[1]: GP0 is already used for charge"),
        ("pico", 'current = "GP26"', 'current = "GP2"', "pins.current: GP2 cannot be an analog input"),
        ("pico", 'sck = "GP18"', 'sck = "GP10"', "pins.sck: GP10 cannot be SCK of SPI0"),
        ("pico", 'cs = "GP17"', 'cs = "GP25"', "pins.cs: GP25 is not among this board's header pins"),
        ("pico", 'cs = "GP17"', 'cs = "PA1"', "pins.cs: 'PA1' is not a pin of this chip"),
        ("pico", 'drdy = "GP20"', "", "pins.drdy: missing"),
        ("pybv11", 'timer = ["PC6"', 'timer = ["PC3"', "pins.timer[1]: PC3 cannot be TIM8 CH1"),
        ("pybv11", 'trip = "PA6"', 'trip = "PA0"', "pins.trip: PA0 cannot be TIM8's break input"),
        ("profiles/half-bridge-4s", "cells = 4", "cells = 13", "cells: 13 cells, but"),
        ("profiles/half-bridge-4s", "loop_mohm = 100", "", "circuit.loop_mohm: missing"),
        (
            "profiles/half-bridge-4s",
            "cells = 4",
            "cells = 8\nchip_cells = [6, 2]",
            "chip_cells[2]: 2 is outside 3 to 6",
        ),
        ("profiles/half-bridge-4s", "format = 1", "format = 2", "format: written by a newer evencell"),
    ],
)
def test_so_does_a_mistake_in_a_board_or_profile(command, tmp_path, source, old, new, message):
    text = (paths.BOARDS / f"{source}.toml").read_text()
    assert old in text
    (tmp_path / "mine.toml").write_text(text.replace(old, new))
    board, profile = ("pico", "mine.toml") if "/" in source else ("mine.toml", "half-bridge-4s")
    assert f"error: mine.toml: {message}" in command(f"build --board {board} --profile {profile}", status=2)
    assert not (tmp_path / "build").exists()


@pytest.mark.slow
@pytest.mark.xdist_group("builds")  # which are cached in a process
@pytest.mark.parametrize("board", BOARDS)
def test_every_profile_builds_and_holds_only_what_it_needs(command, tmp_path, board):
    for profile in paths.built_in("profile"):  # each over the last
        printed = command(f"build --board {board} --profile {profile} --out out")
        of_ratings = ["blocks 43.4 V", "if the mains steps"] * (profile == "charger-5s")
        assert printed.count("warning") == len(of_ratings) and all(text in printed for text in of_ratings)
        names = {path.stem for path in (tmp_path / "out").rglob("*.*")}
        assert {"boot", "main", "config"} <= names
        assert len(names & {"half_bridge", "hierarchical", "flyback", "passive"}) <= 1
        assert not names & {"stm32" if board == "pico" else "rp2", "lockstep"}


def test_build_and_flash_show_the_limits_of_a_large_pack_and_warn_before_any_board_is_touched(
    command, tmp_path
):
    text = (paths.BOARDS / "profiles/passive-16s.toml").read_text()
    (tmp_path / "p.toml").write_text(text.replace("cells = 16", "cells = 16\ncapacity_ah = 280"))
    built = command("build --board pico --profile p.toml")
    for printed in built, command("flash --board pico --profile p.toml --port absent", status=1):
        assert "1086 A at most" in printed and "A123's datasheet" in printed  # 4 C of 280 * 2.5 / 2.5776 Ah
        assert "warning: p: 280 Ah is 109 times the size of a123-26650" in printed


def test_init_keeps_a_current_in_the_unit_that_it_was_given(command, tmp_path):
    text = (paths.BOARDS / "profiles/half-bridge-4s.toml").read_text()
    (tmp_path / "old.toml").write_text(text + "[limits]\ncharge_max_ma = 2000\npulse_ms = 3000\n")
    command("init profile new.toml --from old.toml")
    limits = (tmp_path / "new.toml").read_text().partition("[limits]")[2].partition("[settings]")[0]
    lines = {line.partition("  ")[0] for line in limits.splitlines()}
    assert {"charge_max_ma = 2000", "# charge_advised_ma = 2000", "pulse_ms = 3000"} <= lines
    assert {"# discharge_max_mc = 3448", "# pulse_pct = 200", "# deep_discharge_mv = 1500"} <= lines


@pytest.mark.xdist_group("builds")
def test_build_refuses_what_cannot_fit(command, tmp_path):
    board = (paths.BOARDS / "nucleo-f446re.toml").read_text()
    (tmp_path / "tiny.toml").write_text(board.replace("filesystem_kib = 64", "filesystem_kib = 32"))
    assert "but tiny has" in command("build --board tiny.toml --profile passive-16s", status=2)
    (tmp_path / "tiny.toml").write_text(re.sub(r"heap_kib = \d+", "heap_kib = 40", board))
    assert "KiB of heap" in command("build --board tiny.toml --profile passive-16s", status=2)


def test_no_command_replaces_a_users_files(command, tmp_path):
    (tmp_path / "main.py").write_text("mine")
    assert "not from a build" in command("build --board pico --profile passive-16s --out .", status=2)
    (tmp_path / "trace.csv").write_text(SCENARIO)
    assert "is an input" in command("sim trace.csv --out .", status=2)
    assert "exists" in command("init profile main.py", status=2)
    assert ((tmp_path / "main.py").read_text(), (tmp_path / "trace.csv").read_text()) == ("mine", SCENARIO)


def test_init_copies_the_examples_but_never_over_ones_that_were_edited(command, tmp_path):
    assert "leave out --from" in command("init examples --from passive-16s", status=2)
    command("init examples")
    rule = tmp_path / "examples/my_rule.py"
    assert "class Controller" in rule.read_text()
    rule.write_text("mine")
    assert "examples exists" in command("init examples", status=2)
    command("init examples second/copy")
    assert rule.read_text() == "mine" and (tmp_path / "second/copy/test_my_pack.py").is_file()


@pytest.mark.parametrize("profile", paths.built_in("profile"))
def test_what_init_writes_loads_as_it_is_and_with_every_default_switched_on(command, tmp_path, profile):
    command(f"init profile mine/p.toml --from {profile}")
    command("init scenario runs/s.toml --from mine/p.toml")
    expected = load_profile(profile)
    for _ in range(2):
        found = load_scenario(tmp_path / "runs/s.toml").profile
        assert (found.limits, found.hardware, found.circuit) == (
            expected.limits,
            expected.hardware,
            expected.circuit,
        )
        for path in tmp_path / "mine/p.toml", tmp_path / "runs/s.toml":
            path.write_text(re.sub(r"(?m)^# (\w+ = |\[\[)", r"\1", path.read_text()))


def test_gates_prints_draws_and_dumps_the_waveform(command, tmp_path):
    printed = command("gates --profile half-bridge-4s --out g")
    assert "dead times  200 and 200 ns" in printed
    assert "on-times differ by 0 ns" in printed
    times = [int(t) for t in re.findall(r"#(\d+)", (tmp_path / "g/gates.vcd").read_text())]
    assert times[:5] == [0, 99808, 100008, 199816, 200016]
    assert "first pulse 49904 ns" in printed and "odd (GP0), even (GP1)" in printed
    times = [int(t) for t in re.findall(r"#(\d+)", (tmp_path / "g/start.vcd").read_text())]
    assert times[:5] == [0, 49904, 50104, 149912, 150112]
    assert (tmp_path / "g/gates.png").stat().st_size > 10_000
    assert "has no gates" in command("gates --profile passive-16s", status=2)


def test_compare_ranks_the_circuits_that_fit(command, tmp_path):
    (tmp_path / "s.toml").write_text(
        'profile = "flyback-3s"\nduration_s = 300\n[pack]\nsoc_pct = [60, 60, 70]\ncapacity_ah = 1'
    )
    assert "hierarchical: left out; takes 4 to 192 cells in steps of 4" in command("compare s.toml --out c")
    table = {row["balancer"]: row for row in csv_rows(tmp_path / "c/compare.csv")}
    assert list(table) == ["none", "passive", "charger", "flyback", "half-bridge"]
    assert list(table["none"])[-1] == "remarks"  # the pack does not cycle
    assert (table["none"]["spread_after_pct"], table["none"]["time_to_balance_min"]) == ("10.0", "")
    bled_mah = 3.85 / 33 * 0.9 * 297 / 3.6
    assert float(table["passive"]["usable_gained_mah"]) == pytest.approx(bled_mah, abs=1)
    assert float(table["passive"]["energy_lost_mwh"]) == pytest.approx(3.85 * bled_mah, rel=0.05)
    assert float(table["flyback"]["time_to_balance_min"]) < 5
