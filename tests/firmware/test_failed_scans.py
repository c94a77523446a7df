"""What the pins and `status` show when a scan fails or a packet is spoiled."""

import pytest

from rig import CLOSED, PORTS


@pytest.mark.parametrize("board", PORTS)
def test_gates_stop_within_a_quarter_of_a_second_of_the_last_valid_scan(make_bench, board):
    bench = make_bench(board=board, plant={"tick_jitter_ms": 20})
    bench.run_until(lambda: bench.switching)
    scanned_us = bench.plant.stack.ready_us
    bench.run_until(lambda: bench.plant.stack.ready_us > scanned_us, step_s=0.001)
    bench.run(0.003)
    bench.inject("monitor_silent")
    assert bench.run_until(lambda: bench.gates_low, step_s=0.002) <= 0.24


def test_a_refusal_ends_with_its_reason(make_bench):
    bench = make_bench()
    status = bench.ask("status")
    assert (status["stale"], status["balance"], status["balance_reason"]) == (False, "idle", "")
    bench.inject("thermistor_open", for_s=2)
    bench.run(3)
    assert bench.ask("status")["balance_reason"].startswith("thermistor")
    bench.run_until(lambda: bench.switches == CLOSED)
    assert bench.ask("status")["balance"] == "idle"


@pytest.mark.parametrize("cells", [4, 12])
def test_a_corrupted_write_does_not_raise_the_monitors_fault_pin(make_bench, cells):
    bench = make_bench(voltage_v=[3.7] * cells)
    bench.inject("spi_noise", rate=0.05)
    bench.always(lambda: not bench.plant.stack.fault_pin() and bench.switches == CLOSED, 20, step_s=0.02)
    assert bench.ask("status")["retries"] > 10


def test_a_conversion_that_only_the_upper_monitor_missed_is_repeated(make_bench):
    bench = make_bench(voltage_v=[3.7] * 12)
    upper = bench.plant.stack.chips[1]
    write = upper.write

    def spoiled_once(register, value):
        upper.write = write
        upper.registers[0x21] |= 0x04

    upper.write = spoiled_once
    bench.set_cell(12, 0.7)
    bench.run(0.1)
    assert bench.runtime.app.pack.cell_mv[11] > 3800
