"""Every way that the loop can end leaves the gates low."""

import pytest

from rig import BOARDS, UNEVEN

PROFILES = ["half-bridge-4s", "hierarchical-8s", "flyback-3s"]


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
    assert running.log[-2:] == [("crash", "ZeroDivisionError('a bug')"), ("reset", "software")]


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
    bench.runtime.app.board.outputs_low = bench.runtime.app.drive.stop = lambda: None  # a clean-up cut short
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
