"""Every console command, on a board with or without a monitor."""

import itertools
import zlib

import pytest

from evencell.deploy import builder
from evencell.link.client import CommandError
from evencell.link.serialport import open_port
from hil_target import PROFILE, wait_for

pytestmark = pytest.mark.xdist_group("hil")

TESTED = "help status cells get set save balance charge calibrate faults clear stream reset stop files"


def test_help_lists_no_command_that_is_untested_here(board):
    listed = {line.split()[0] for line in board.command("help")}
    assert listed == set(TESTED.split())


def test_status_names_the_build(board, target):
    status = board.status()
    assert (status["board"], status["profile"]) == (target.configuration.board.name, PROFILE)
    assert ["profile", PROFILE] in [line.split() for line in board.command("STATUS")]
    assert status["build"] == builder.plan(target.configuration).identity


def test_files_lists_the_builds_files(board, target):
    files = builder.build(target.configuration)
    assert sorted(board.command("files")) == sorted(f"{zlib.crc32(files[name]):08x} {name}" for name in files)


def test_stop_leaves_the_board_at_the_prompt(target):
    with target.connect() as board:
        board.command("stop")
    assert (
        target.mpremote("resume", "exec", "print(app.pack.soc_ready in (0, 1))", "+", "reset").strip()
        == "True"
    )
    target.wait_for_port()


def test_pack_is_measured_or_else_the_missing_monitor_is_named(board):
    status = wait_for(board, lambda status: not status["stale"] or status["faults"], 10)
    cells = board.cells()
    if status["monitor"] == "ok":
        assert not cells["stale"]
        assert [2500 <= mv <= 4250 for mv in cells["cell_mv"]] == [True] * 4
    else:
        assert "monitor" in status["monitor"]
        assert cells["stale"]
        assert not (status["charge_allowed"] or status["discharge_allowed"])
        assert status["faults"] == [fault["name"] for fault in board.faults()["active"]]


def test_set_changes_all_of_its_values_or_none(board):
    assert board.set(dead_time_ns=300) == {"dead_time_ns": 300}
    with pytest.raises(CommandError, match="frequency_hz must be 2000 to 20000"):
        board.set(dead_time_ns=400, frequency_hz=1)
    assert board.get("dead_time_ns") == 300
    board.set(dead_time_ns=200)


def test_reset_keeps_saved_settings_and_forgets_the_rest(board):
    board.set(balance_limit_h=47)
    board.save()
    board.set(precharge_ms=1234)
    board.reset()
    settings = board.get()
    assert (settings["balance_limit_h"], settings["precharge_ms"]) == (47, 2000)
    assert board.status()["reset_cause"] == "software"


def test_balance_turns_off_and_on(board):
    board.command("balance off")
    assert wait_for(board, lambda status: status["balance"] == "off", 2)
    board.command("balance auto")
    assert wait_for(board, lambda status: status["balance"] != "off", 3)


def test_charge_says_that_this_profile_has_no_charger(board):
    with pytest.raises(CommandError, match="no charger"):
        board.command("charge auto")


def test_calibrate_refuses_a_current_beyond_the_sensor(board):
    before = board.get("current_gain_bp")
    with pytest.raises(CommandError, match="sensor"):
        board.command("calibrate 99999999")
    assert board.get("current_gain_bp") == before


def test_clear_empties_the_log(board):
    assert "reset" in [entry["name"] for entry in board.faults()["log"]]
    board.command("clear")
    assert "reset" not in [entry["name"] for entry in board.faults()["log"]]


def test_stream_sends_a_report_each_second(board):
    reports = list(itertools.islice(board.stream(1), 3))
    assert [report["uptime_s"] - reports[0]["uptime_s"] for report in reports] == [0, 1, 2]


@pytest.mark.parametrize(
    "typed", [b"frobnicate", b"x" * 200, b"set \xff\x00\x80 1"], ids=["word", "long", "noise"]
)
def test_bad_line_gets_an_error_and_changes_nothing(target, typed):
    with target.connect() as board:
        before = board.get()
    with open_port(target.port) as link:
        link.timeout = target.timeout_s
        link.write(typed + b"\r")
        assert link.read_until(b"error: ").endswith(b"error: ")
    with target.connect() as board:
        assert board.get() == before
        began_s = board.status()["uptime_s"]  # for a moment after noise, Ctrl-C is noise too
        wait_for(board, lambda status: status["uptime_s"] >= began_s + 2 * (not typed.isascii()), 3)


def test_status_follows_a_pack_that_gets_too_warm_to_charge(evencell_pack, board):
    evencell_pack.run_until(lambda: board.status()["charge_allowed"])
    evencell_pack.set(temperature_c=50, for_s=6)
    evencell_pack.run_until(lambda: not board.status()["charge_allowed"])
    assert "charge_hot" in [entry["name"] for entry in board.faults()["log"]]
    evencell_pack.run_until(lambda: board.status()["charge_allowed"], within_s=60)
