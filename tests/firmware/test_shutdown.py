"""Every way that the loop can end leaves the gates low."""

import pytest

from evencell.config import paths
from rig import BOARDS, EVERY_BOARD, PLUGGED, UNEVEN, switching

PROFILES = ["half-bridge-4s", "hierarchical-8s", "flyback-3s"]
APP = (paths.FIRMWARE / "bms" / "app.py").read_text(encoding="utf-8").splitlines()


@pytest.fixture(params=[(board, profile) for board in BOARDS for profile in PROFILES], ids="-".join)
def running(request, make_bench):
    board, profile = request.param
    bench = make_bench(profile, board=board, **UNEVEN[profile])
    assert bench.gates_low
    bench.run(10.03)
    bench.run_until(lambda: bench.switching)
    return bench


def explode(*_):
    raise ZeroDivisionError("a bug")


def test_balance_off_stops_the_gates(running):
    running.console("balance off")
    running.run(0.2)
    running.always(lambda: running.gates_low, 10)


def test_a_hung_loop_loses_its_gates_within_half_a_second_and_then_the_watchdog_bites(running):
    running.inject("hang")
    assert running.run_until(lambda: not running.plant.gate_on, step_s=0.01) < 0.35
    assert not running.resets  # it was the lease, not the watchdog
    running.run_until(lambda: running.resets, within_s=1.1)
    assert running.all_off
    running.run_until(lambda: running.switching)
    assert ("reset", "watchdog") in running.log


def test_ctrl_c_stops_everything_and_leaves_the_repl_in_peace(running):
    running.type("\r\x03")
    running.run_until(lambda: running.all_off, within_s=0.2)
    running.always(lambda: running.all_off, 40, step_s=1)
    assert running.at_repl
    assert not running.resets
    running.type("\x04")
    running.run_until(lambda: running.switching)
    assert running.ask("status")["reset_cause"] == "soft_reset"


def test_an_exception_stops_everything_is_logged_and_restarts_the_board(running):
    running.runtime.app.estimator.update = explode
    running.run_until(lambda: running.all_off, within_s=0.15)
    running.run_until(lambda: running.switching)
    line = APP.index("        self.estimator.update(pack, dt_ms)") + 1
    crash = f"ZeroDivisionError('a bug') at bms/app.py:{line}"
    assert running.log[-2:] == [("crash", crash), ("reset", "software")]


def test_the_trip_input_stops_the_stage_in_hardware(running):
    running.inject("stage_trip", for_s=0.001)
    running.run(0.001)
    assert not running.plant.gate_on
    running.always(lambda: not running.plant.gate_on, 9)
    assert running.faults == ["stage_trip"]
    running.run_until(lambda: running.switching)


@pytest.mark.parametrize("board", BOARDS)
def test_a_crash_soon_after_boot_stays_at_the_repl_instead_of_looping(make_bench, board):
    bench = make_bench(board=board)
    bench.runtime.app.estimator.update = explode
    bench.run(60)
    assert bench.all_off
    assert bench.at_repl
    assert not bench.resets
    assert "a bug" in bench.crashes.pop()


def test_boot_takes_back_a_gate_that_a_soft_reset_froze_high(bench):
    bench.run_until(lambda: bench.switching)
    bench.runtime.app.board.outputs_low = bench.runtime.app.drive.stop = lambda: True  # a clean-up cut short
    bench.runtime.app.store.save_state = lambda _: None
    bench.type("\x03")
    bench.run_until(lambda: bench.at_repl, step_s=0.01)
    bench.mcu.soft_reset()
    assert "held high" in bench.plant.violations.pop()  # as stock MicroPython leaves it
    bench.runtime.boot(bench.mcu, scripts=("boot.py",))
    assert bench.all_off


def test_the_chips_timer_ends_bleeding_when_the_board_dies(make_bench):
    bench = make_bench("passive-16s", cell="ncr18650pf")
    bench.run_until(lambda: bench.switching)
    bench.inject("power_cycle", for_s=60)
    assert bench.run_until(lambda: bench.gates_low) <= 2.05


def leave(bench, how):
    if how == "crash":
        bench.runtime.app.estimator.update = explode
    else:
        bench.type({"reset": "reset\r", "stop": "stop\r", "ctrl_c": "\x03"}[how])


@pytest.mark.parametrize("board", EVERY_BOARD)
@pytest.mark.parametrize("how", ["reset", "stop", "ctrl_c", "crash"])
def test_a_charger_stops_its_mains_switch_before_its_window_opens(make_bench, board, how):
    """The plant objects if it does not."""
    bench = make_bench("charger-5s", board=board, soc_pct=[50] * 5, event=PLUGGED)
    bench.run(8)
    assert bench.plant.now().converter.charger_a > 0.5
    leave(bench, how)
    bench.run_until(lambda: bench.all_off, within_s=0.3)
    assert bench.failures == []


@pytest.mark.parametrize("board", ["pico", "nucleo-f413zh"])
@pytest.mark.parametrize("event", [PLUGGED, []], ids=["charging", "equalizing"])
def test_a_stage_whose_own_stop_fails_is_left_to_its_lease_with_the_switches_open(make_bench, board, event):
    bench = make_bench("charger-5s", board=board, voltage_v=[3.7, 3.9, 3.7, 3.5, 3.7], event=event)
    bench.run(9)
    switching(bench).runtime.app.board.stages[0].stop = explode
    leave(bench, "ctrl_c")
    bench.run_until(lambda: not any(bench.plant.outputs.values()), within_s=0.15, step_s=0.01)
    bench.run_until(lambda: bench.all_off, within_s=0.35, step_s=0.01)
    bench.run_until(lambda: bench.resets)
    bench.run(1)
    assert bench.log[-2][0] == "crash" and bench.failures == []


@pytest.mark.parametrize("profile", ["half-bridge-4s", "hierarchical-8s"])
def test_the_leases_timer_may_overflow_at_any_step_of_a_start_without_a_false_trip(make_bench, profile):
    bench = make_bench(profile, board="pybv11", **UNEVEN[profile])
    mcu, write = bench.mcu, bench.mcu._write_timer

    def overflowing(address, value):
        write(address, value)
        is_idle = mcu.registers[0x40010000] & 1 and not mcu.registers[0x40010444] & 0x8000  # CEN, but no MOE
        if is_idle and address >= 0x40010400 and not bench.runtime.app.board.stages[0]._running:
            mcu._tim1_overflow()

    mcu._write_timer = overflowing
    switching(bench).run(5)
    assert bench.log == [("reset", "power_on")] and switching(bench)


@pytest.mark.parametrize("how", ["save", "reset"])
@pytest.mark.parametrize("silent_s", [0.4, 60])
def test_a_flash_write_waits_until_the_bleeders_are_known_to_be_off(make_bench, how, silent_s):
    """The plant objects to a write with a bleeder on."""
    bench = switching(make_bench("passive-16s", cell="ncr18650pf"))
    bench.run(0.2)
    writes = bench.chassis.flash_writes
    bench.inject("monitor_silent", for_s=silent_s)
    bench.type(how + "\r")
    assert bench.run_until(lambda: bench.chassis.flash_writes > writes) < 2.5
    assert bench.failures == []
