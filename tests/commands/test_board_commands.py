"""console, settings and log against a scripted board."""

import csv
import io
import json
import subprocess
import sys

import pytest

from evencell.cli import main
from evencell.logs import read_log
from fake_board import SETTINGS, FakeBoard, wait_until

LFP = {
    "overvoltage_mv": 2700,  # below every old level, so the order of the changes matters
    "overvoltage_release_mv": 2600,
    "undervoltage_release_mv": 2200,
    "undervoltage_mv": 2000,
    "charge_max_ma": 2500,
    "discharge_max_ma": 8000,
}


@pytest.fixture
def fake(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with FakeBoard(tmp_path) as fake:
        fake.run = lambda *words: main([*words, "--port", fake.port])
        yield fake


def write_settings(path, values, top=""):
    path.write_text(top + "[settings]\n" + "".join(f"{key} = {value}\n" for key, value in values.items()))


def rows(path):
    return list(csv.DictReader(io.StringIO(path.read_text()))) if path.exists() else []


def test_console_takes_one_command_as_words_or_several_in_quotes(fake, capsys):
    assert fake.run("console", "set charge_max_ma 900", "save") == 0
    assert fake.saved["charge_max_ma"] == 900
    capsys.readouterr()
    assert fake.run("console", "json", "get", "charge_max_ma") == 0
    assert json.loads(capsys.readouterr().out)["settings"] == {"charge_max_ma": 900}


def test_a_piped_script_stops_at_its_first_error(fake, monkeypatch, capsys):
    script = b"\xef\xbb\xbf# tune\r\nset charge_max_ma 900\r\n\r\nset overvoltage_mv 1\r\nsave\r\n"
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(script)))
    assert fake.run("console") == 1
    assert "set overvoltage_mv 1: limits out of order" in capsys.readouterr().err
    assert (fake.settings["charge_max_ma"], fake.saved) == (900, SETTINGS)


def test_escape_codes_from_a_board_are_shown_not_obeyed(fake, capsys):
    fake.status["monitor"] = "\x1b[2J"
    fake.run("console", "status")
    assert "monitor \\x1b[2J" in capsys.readouterr().out


def test_exported_settings_come_back_and_are_saved(fake, capsys):
    assert fake.run("settings", "export", "pack.toml") == 0
    fake.settings["charge_max_ma"] = fake.saved["charge_max_ma"] = 700
    capsys.readouterr()
    assert fake.run("settings", "diff", "pack.toml", "--check") == 1
    assert capsys.readouterr().out.split()[3:] == ["charge_max_ma", "1500", "700"]
    assert fake.run("settings", "restore", "pack.toml") == 0
    assert fake.saved == SETTINGS
    assert fake.run("settings", "compare", "pack.toml", "--check") == 0


def test_restore_finds_an_order_that_the_board_accepts(fake, tmp_path):
    write_settings(tmp_path / "lfp.toml", LFP)
    assert fake.run("settings", "restore", "lfp.toml", "--no-save") == 0
    assert (fake.settings, fake.saved) == (LFP, SETTINGS)


@pytest.mark.parametrize(
    ("values", "top", "cause"),
    [
        (LFP | {"charge_max_ma": 9999}, "", "refuses charge_max_ma = 9999"),
        (LFP | {"overvoltage": 1}, "", "did you mean 'overvoltage_mv'"),
        (LFP | {"charge_max_ma": 1.5}, "", "whole number"),
        (LFP, 'cell = "a123-26650"\n', "--force"),
    ],
)
def test_a_refused_restore_changes_nothing(fake, tmp_path, capsys, values, top, cause):
    write_settings(tmp_path / "bad.toml", values, top)
    assert fake.run("settings", "restore", "bad.toml") == 2
    assert cause in capsys.readouterr().err
    assert fake.settings == fake.saved == SETTINGS


@pytest.mark.parametrize(
    "words", [("settings", "export", "mine"), ("log", "--out", "mine"), ("log", "--append", "--out", "mine")]
)
def test_an_existing_file_is_left_alone(fake, tmp_path, words):
    (tmp_path / "mine").write_text("precious")
    assert fake.run(*words) == 2
    assert (tmp_path / "mine").read_text() == "precious"


def test_a_log_has_a_traces_names_and_units_and_can_be_continued(fake, tmp_path):
    path = tmp_path / "pack.csv"
    assert fake.run("log", "--out", "pack.csv", "--duration", "0.1s") == 0
    first = len(rows(path))
    path.write_text(path.read_text().rstrip("\n"))
    assert fake.run("log", "--out", "pack.csv", "--duration", "0.1s", "--append") == 0
    columns = read_log(path, need=(), trace=True).columns
    expected = {"current_a": -1.25, "cell2_v": 3.637, "cell2_soc_est": 0.437, "temp_c": 26.3, "balancing": 1}
    assert {name: columns[name][-1] for name in expected} == pytest.approx(expected)
    assert columns["time_s"][first] > columns["time_s"][first - 1] == first - 1


def test_a_log_has_the_packs_soc_and_limiting_cell_where_the_board_tells_them(fake, tmp_path):
    assert fake.run("log", "--out", "pack.csv", "--duration", "0.05s") == 0
    fake.learn()
    assert fake.run("log", "--out", "pack.csv", "--duration", "0.05s", "--append") == 0
    first, *_, last = (list(row.items())[-2:] for row in rows(tmp_path / "pack.csv"))
    assert first == [("pack_soc_est", ""), ("limiting_cell", "")]
    assert last == [("pack_soc_est", "0.355"), ("limiting_cell", "2")]
    assert read_log(tmp_path / "pack.csv", need=(), trace=True).warnings[-1] == "cell_leaks (cell 3)"


def test_a_log_that_the_first_release_began_goes_on_with_its_own_columns(fake, tmp_path):
    released = (
        "time_s,timestamp,uptime_s,current_a,temp_c,coldest_c,cell1_v,cell2_v,cell3_v,cell4_v,cell1_soc_est,"
        "cell2_soc_est,cell3_soc_est,cell4_soc_est,stale,balancing,charge_allowed,discharge_allowed,warnings,"
        "faults\n7,2025-01-01T12:00:00+00:00,9,0,25,24,3.6,3.6,3.6,3.6,0.4,0.4,0.4,0.4,0,0,1,1,,\n"
    )
    path = tmp_path / "pack.csv"
    path.write_text(released)
    assert fake.learn().run("log", "--out", "pack.csv", "--duration", "0.05s", "--append") == 0
    assert path.read_text().startswith(released) and rows(path)[-1]["cell2_v"] == "3.637"
    assert {len(row) for row in csv.reader(path.read_text().splitlines())} == {20}
    path.write_text("time_s,timestamp\n")
    assert fake.run("log", "--out", "pack.csv", "--append") == 2


def test_a_log_leaves_stale_readings_out_and_keeps_formulas_as_text(fake, tmp_path):
    fake.cells["stale"], fake.status["faults"] = True, ["=1+1", "open_tap"]
    fake.run("log", "--out", "pack.csv", "--duration", "0.05s")
    row = rows(tmp_path / "pack.csv")[0]
    assert (row["stale"], row["cell1_v"], row["faults"]) == ("1", "", "'=1+1 open_tap")


def test_a_log_survives_a_pulled_cable_and_loses_no_row_when_killed(fake, tmp_path):
    path = tmp_path / "pack.csv"
    command = [sys.executable, "-m", "evencell", "log", "--port", fake.port, "--out", path]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as logger:
        try:
            wait_until(lambda: len(rows(path)) > 3)
            fake.unplug()
            fake.status["uptime_s"] = 0
            fake.plug()
            wait_until(lambda: 3 < fake.status["uptime_s"] < 100)
            fake.streaming = False
            wait_until(lambda: rows(path)[-1]["uptime_s"] == str(fake.status["uptime_s"]))
        finally:
            logger.kill()
    after = [int(row["uptime_s"]) for row in rows(path) if int(row["uptime_s"]) < 100]
    assert after == list(range(1, len(after) + 1))
    times = [float(row["time_s"]) for row in rows(path)]
    assert times == sorted(set(times))
