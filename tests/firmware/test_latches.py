"""A latch reaches the flash as soon as the switches are open, and only `clear` takes it out."""

import pytest

from rig import CLOSED, EVERY_BOARD, LEVEL, OPEN

F413 = "nucleo-f413zh"


def after_a_power_cut(bench):
    for fault in list(bench.plant.faults):
        bench.mend(fault)
    bench.inject("power_cycle")
    bench.run(8)
    return bench.faults, bench.switches


@pytest.mark.parametrize("board", ["pico", "nucleo-f446re", F413])
@pytest.mark.parametrize("blinding", [{"kind": "open_tap", "tap": 2}, {"kind": "monitor_silent"}])
def test_a_short_is_stored_although_the_scans_stop_during_another_faults_delay(make_bench, board, blinding):
    bench = make_bench(voltage_v=LEVEL, board=board)
    bench.set(current_a=-12, for_s=0.6)
    bench.run(0.4)
    bench.inject("short_circuit", for_s=0.2)
    bench.inject(**blinding)
    bench.run(3)
    assert after_a_power_cut(bench) == (["short_circuit"], OPEN)


@pytest.mark.parametrize("board", EVERY_BOARD)
def test_a_short_is_stored_although_earlier_faults_used_up_the_budget(make_bench, board):
    bench = make_bench(voltage_v=LEVEL, board=board)
    assert not bench.chassis.has_backup_battery
    for _ in range(5):
        bench.inject("monitor_alert", for_s=0.2)
        bench.run(6)
    bench.inject("short_circuit", for_s=0.2)
    bench.run(2.5)
    assert after_a_power_cut(bench) == (["short_circuit"], OPEN)


def test_a_latch_whose_write_fails_is_tried_again_at_once(make_bench):
    bench = make_bench(voltage_v=LEVEL, board="pybv11")
    bench.inject("monitor_alert", for_s=0.2)
    bench.run(8)
    bench.chassis.flash_full = True
    bench.inject("short_circuit", for_s=0.2)
    bench.run_until(lambda: bench.runtime.app.store.log[-1][2] == "storage", step_s=0.01)
    bench.chassis.flash_full = False
    bench.run(6)
    assert after_a_power_cut(bench) == (["short_circuit"], OPEN)


def test_a_latch_that_only_the_backup_sram_had_goes_to_the_flash_after_a_reset(make_bench):
    bench = make_bench(voltage_v=LEVEL, board="pybv11")
    bench.chassis.flash_full = True
    bench.inject("short_circuit", for_s=0.2)
    bench.run(3)
    bench.chassis.flash_full = False
    bench.inject("hang")
    bench.run(6)
    assert after_a_power_cut(bench) == (["short_circuit"], OPEN)


@pytest.mark.parametrize("board", ["pico", "pybv11"])
def test_a_latch_that_comes_back_just_after_clear_is_stored_again(make_bench, board):
    bench = make_bench(voltage_v=LEVEL, board=board)
    bench.inject("short_circuit", for_s=0.2)
    bench.run(3)
    bench.type("clear\r")
    bench.run_until(lambda: not bench.runtime.app.store.latched, step_s=0.01)
    bench.inject("short_circuit", for_s=3)
    bench.run(8)
    assert after_a_power_cut(bench) == (["short_circuit"], OPEN)


def test_a_board_that_keeps_restarting_under_a_latch_does_not_write_it_each_time(make_bench):
    bench = make_bench(voltage_v=LEVEL, board="pybv11")
    bench.inject("short_circuit", for_s=0.2)
    bench.run(3)
    writes = bench.chassis.flash_writes
    for _ in range(3):
        bench.inject("hang")
        bench.run(5)
    assert (bench.chassis.flash_writes, bench.faults) == (writes, ["short_circuit"])


def test_clear_names_what_it_could_not_release(make_bench):
    bench = make_bench(voltage_v=LEVEL)
    short = bench.inject("short_circuit")
    bench.run(1)
    assert (
        bench.console("clear") == "not released: short_circuit: its cause is still there (input raised)\nok"
    )
    assert bench.ask("clear")["not_released"] == [
        {"name": "short_circuit", "detail": "input raised", "latched": True}
    ]
    bench.mend(short)
    bench.run(0.2)
    assert bench.console("clear") == "ok"
    bench.run_until(lambda: bench.switches == CLOSED, within_s=0.5)
