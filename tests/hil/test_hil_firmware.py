"""Flashing, resets, loop timing and a closed loop."""

import csv
import time

import pytest

from evencell import cli
from evencell.deploy import builder
from hil_target import PROFILE, wait_for

pytestmark = pytest.mark.xdist_group("hil")


def test_mpremote_finds_the_build_on_the_board(target, tmp_path):
    target.mpremote("cp", ":config.mpy", tmp_path / "config.mpy", "+", "reset")
    assert (tmp_path / "config.mpy").read_bytes() == builder.build(target.configuration)["config.mpy"]
    target.wait_for_port()


def test_flash_works_over_running_firmware_and_keeps_its_settings(target):
    target.mpremote("exec", "with open('bms.mpy','ab') as f:f.write(b'old')", "+", "reset")
    target.wait_for_port()
    with target.connect() as board:  # it answers, so its watchdog is armed
        board.set(balance_limit_h=46)
        board.save()
    result = target.flash()
    assert result.written + result.removed == ["bms.mpy"]
    assert result.status["reset_cause"] == "software"
    with target.connect() as board:
        assert board.get("balance_limit_h") == 46


def test_repl_outlasts_the_watchdog_with_every_output_low(target):
    target.connect().close()
    code = "import config,time\nfrom bms import ports\ntime.sleep(2.5)\n"
    code += "print([ports.pin(name)() for name in config.OUTPUTS])"
    levels = target.mpremote("exec", code, "+", "reset")
    assert levels.strip() == str([0] * len(target.configuration.wiring.outputs))
    target.wait_for_port()


def test_watchdog_restarts_the_firmware_and_is_named(target):
    target.mpremote("exec", "--no-follow", "import machine\nmachine.WDT(timeout=200)\nwhile 1:pass")
    target.wait_for_port()
    with target.connect() as board:
        assert board.status()["reset_cause"] == "watchdog"


def test_loop_keeps_its_period_while_the_console_is_busy(board, request):
    board.reset()
    began_s = wait_for(board, lambda status: status["uptime_s"] >= 1, 2)["uptime_s"]
    began = time.monotonic()
    status = wait_for(board, lambda status: status["uptime_s"] >= began_s + 4, 5)
    assert status["overruns"] == 0
    assert 0 < status["worst_tick_ms"] < 100
    if request.config.option.port and "/pts/" not in board.port:  # only a real board keeps the host's time
        assert time.monotonic() - began == pytest.approx(4, abs=0.7)


def test_balancing_narrows_the_spread(target, tmp_path):
    with target.connect() as board:
        status = wait_for(board, lambda status: status["monitor"] != "starting", 10)
        if status["monitor"] == "ok":
            return _balance_the_attached_pack(board)
    scenario = tmp_path / "short.toml"
    scenario.write_text(f'profile = "{PROFILE}"\nduration_s = 12\n[pack]\nvoltage_v = [3.9, 3.8, 3.6, 3.5]\n')
    assert cli.main(["sim", str(scenario), "--target", target.port, "--out", str(tmp_path / "run")]) == 0
    with open(tmp_path / "run" / "trace.csv") as file:
        first, *_, last = csv.DictReader(file)
    assert last["balancing"] == "1"
    assert float(last["cell1_soc"]) < float(first["cell1_soc"])
    assert float(last["cell4_soc"]) > float(first["cell4_soc"])


def _balance_the_attached_pack(board):
    before = wait_for(board, lambda status: not status["stale"], 5)["spread_mv"]
    if before < 100:
        pytest.skip(f"the attached pack's spread of {before} mV is too small to show a change quickly")
    after = wait_for(board, lambda status: status["spread_mv"] <= before - 5, 120)
    assert after["faults"] == []
    assert after["balance"] == "balancing"
