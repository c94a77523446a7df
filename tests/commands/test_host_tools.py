"""The host's tools against the real firmware on a virtual board."""

import csv
import re

import pytest

from evencell.cli import main
from evencell.link.client import connect
from evencell.targets.virtual import serve

RESTING_V = [3.9, 3.8, 3.6, 3.5]


@pytest.fixture
def port(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scenario = f"profile = 'half-bridge-4s'\nduration_s = 600\n[pack]\nvoltage_v = {RESTING_V}\n"
    (tmp_path / "pack.toml").write_text(scenario)
    with serve("pack.toml") as port:
        yield port


def test_restored_settings_outlive_a_reset(port):
    assert main(["settings", "export", "kept.toml", "--port", port]) == 0
    with connect(port) as board:
        original = board.get()
        board.set(undervoltage_mv=3000, empty_mv=3100, balance_floor_mv=3200)
        board.set(full_mv=4000, overvoltage_mv=4050, charge_max_ma=500, charge_min_c=5)
        board.save()
    assert main(["settings", "compare", "kept.toml", "--check", "--port", port]) == 1
    assert main(["settings", "restore", "kept.toml", "--port", port]) == 0
    with connect(port) as board:
        board.reset()
        assert board.get() == original


def test_a_backup_from_before_the_limits_were_corrected_is_restored_inside_them(port, tmp_path, capsys):
    values = "charge_max_ma = 2997\ndischarge_max_ma = 10189\nfull_mv = 4100\n"
    (tmp_path / "old.toml").write_text(f"format = 1\n[settings]\n{values}")
    assert main(["settings", "restore", "old.toml", "--port", port]) == 0
    assert "2900 (for 2997)" in capsys.readouterr().out
    with connect(port) as board:
        assert board.get("full_mv") == 4100


def test_a_backup_that_would_strand_the_pack_is_restored_with_room_to_release(port, tmp_path, capsys):
    values = "undervoltage_mv = 3800\nempty_mv = 3900\nbalance_floor_mv = 3950\nfull_mv = 4100\n"
    (tmp_path / "old.toml").write_text(f"format = 1\n[settings]\n{values}")
    assert main(["settings", "restore", "old.toml", "--no-save", "--port", port]) == 0
    assert "3750 (for 3800)" in capsys.readouterr().out


def test_a_log_holds_the_packs_voltages_and_plots_with_the_boards_limits(port, tmp_path):
    assert main(["log", "--out", "run.csv", "--duration", "3s", "--port", port]) == 0
    *_, row = csv.DictReader((tmp_path / "run.csv").read_text().splitlines())
    assert [float(row[f"cell{n}_v"]) for n in (1, 2, 3, 4)] == pytest.approx(RESTING_V, abs=0.06)
    assert main(["plot", "run.csv", "--out", "run.svg"]) == 0
    assert "overvoltage 4.25 V" in (tmp_path / "run.svg").read_text()


def test_the_demo_dashboard_needs_no_board(capsys):
    assert main(["monitor", "--demo", "--once"]) == 0
    assert re.findall(r"^ +(\d) 3\.\d{3} V █", capsys.readouterr().out, re.MULTILINE) == list("1234")
