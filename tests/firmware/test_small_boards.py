"""What the real stm32 port taught: little memory, long flash writes, and a UART that loses input."""

import json

import pytest

from evencell.link.client import CommandError
from rig import BOARDS, LEVEL, PORTS

NUCLEO = "nucleo-f446re"


def starve(*_):
    raise MemoryError("memory allocation failed")


def largest_piece(bench, line):
    """Of all that the console hands to the port for this command."""
    board, sizes = bench.runtime.app.board, []
    send = board.send
    board.send = lambda data, start: sizes.append(len(data)) or send(data, start)
    assert bench.console(line).endswith("ok")
    return max(sizes)


def longest_gap_s(bench, action):
    """Between two scans, while the action runs."""
    app, times = bench.runtime.app, []
    scan = app.scan
    app.scan = lambda *args: times.append(bench.time_s) or scan(*args)
    bench.run(0.2)
    action()
    bench.run(0.2)
    return max(later - earlier for earlier, later in zip(times, times[1:]))  # noqa: B905, RUF007


@pytest.mark.parametrize("line", ["cells", "json cells", "faults", "json faults", "json get", "json status"])
def test_no_reply_is_held_whole_however_tall_the_stack_and_full_the_log(make_bench, line):
    bench = make_bench("passive-16s", voltage_v=[3.3] * 192)
    bench.run(8)
    for number in range(16):
        bench.runtime.app.store.record("crash", f"{number:064}")
    assert largest_piece(bench, line) < 400
    assert [len(bench.ask("cells")[key]) for key in ("cell_mv", "soc", "temp_dc")] == [192, 192, 64]
    assert len(bench.ask("faults")["log"]) == 16


@pytest.mark.parametrize("board", PORTS)
@pytest.mark.parametrize("after_s", [0, 20])
@pytest.mark.parametrize("again", ["nowhere", "stopping", "storing"])
def test_running_out_of_memory_ends_low_logged_and_restarted(make_bench, board, after_s, again):
    bench = make_bench(board=board)
    bench.run(after_s)
    app = bench.runtime.app
    app.controller.update = starve
    if again == "stopping":
        app.drive.stop = starve
    if again == "storing":
        app.estimator.saved = app.store.save_state = app.store.record = starve
    bench.run_until(lambda: bench.all_off, within_s=0.15)
    bench.run_until(lambda: bench.resets, within_s=6)
    bench.run_until(lambda: bench.switches == (1, 1))
    assert bench.log[-2:] == [("crash", "MemoryError"), ("reset", "out_of_memory")]
    bench.console("reset")
    bench.run(8)
    assert bench.log[-1] == ("reset", "software")


@pytest.mark.parametrize("board", PORTS)
def test_running_out_of_memory_while_starting_restarts_too_and_leaves_time_for_ctrl_c(make_bench, board):
    bench = make_bench(board=board)

    class Starving(dict):
        __contains__ = starve

    files, bench.chassis.files = bench.chassis.files, Starving()
    bench.inject("power_cycle")
    bench.always(lambda: bench.all_off or not bench.resets, 12)
    assert bench.resets[:3] == ["power_on", "software", "software"]
    bench.run_until(lambda: bench.mcu.alive)
    bench.type("\x03")
    bench.run_until(lambda: bench.at_repl)
    bench.run(40)
    assert bench.at_repl
    bench.chassis.files = files


def test_a_save_on_stm32_stalls_for_one_sector_at_a_time(make_bench):
    """The simulated chip takes 1.1 s for each erase; rewriting a file whole takes three."""
    bench = make_bench(voltage_v=LEVEL, board="pybv11")
    for full_mv in 4100, 4150:
        bench.console(f"set full_mv {full_mv}")
        began_s = bench.time_s
        assert 1.1 < longest_gap_s(bench, lambda: bench.ask("save")) < 1.25
    assert bench.time_s - began_s < 2 * 1.1 + 1  # the files exist by now
    assert bench.faults == []


@pytest.mark.parametrize("board", PORTS)
@pytest.mark.parametrize(
    ("volts", "conditions", "why"),
    [
        (4.15, {"current_a": 1.5}, "cell . at 42.. mV: overvoltage is too near for a flash write; try again"),
        (3.1, {"current_a": -3}, "cell . at 2... mV: undervoltage is too near"),
        (3.7, {"current_a": -9.7}, "mA: discharge_overcurrent is too near"),
        (3.7, {"current_a": 0.5, "temperature_c": 44.8}, "45 C: charge_hot is too near"),
    ],
)
def test_save_is_refused_while_a_cell_could_reach_a_limit(make_bench, board, volts, conditions, why):
    bench = make_bench(voltage_v=[volts] * 4, board=board)
    bench.set(**conditions)
    bench.run_until(lambda: min(bench.volts) < 2.6 or volts != 3.1, within_s=600, step_s=1)
    bench.run(1)
    writes = bench.chassis.flash_writes
    with pytest.raises(CommandError, match=why):
        bench.ask("save")
    assert bench.chassis.flash_writes == writes
    bench.set(current_a=0)
    bench.run(1)
    bench.ask("save")


def test_a_log_entry_waits_for_its_write_until_the_charger_has_stopped(make_bench):
    bench = make_bench(voltage_v=[4.15] * 4, board="pybv11")
    bench.set(current_a=1.5)
    bench.run(1)
    bench.runtime.app.store.record("open_tap", "tap 1")
    bench.always(lambda: not bench.chassis.flash_writes, 10)
    bench.set(current_a=0)
    bench.run_until(lambda: bench.chassis.flash_writes, within_s=3)
    bench.run(3)
    assert b"tap 1" in bench.chassis.files["state.a"]


def test_a_save_that_meets_a_hazard_half_way_says_so_and_finishes_later(make_bench):
    bench = make_bench(voltage_v=LEVEL, board="pybv11")
    bench.console("set full_mv 4100")
    bench.type("save\r")
    bench.run(0.5)
    bench.set(current_a=-10)
    bench.run(2)
    assert "too near for a flash write; the rest is written as soon as that is safe" in bench.read()
    assert bench.ask("status")["unsaved"]
    bench.set(current_a=0)
    bench.run(5)
    assert not bench.ask("status")["unsaved"]
    assert all(b'"full_mv":4100' in bench.chassis.files[name] for name in ("settings.a", "settings.b"))


def test_a_shorter_record_fills_its_file_and_loads(make_bench):
    bench = make_bench(voltage_v=LEVEL, board="pybv11")
    bench.chassis.has_backup_battery = False
    for _ in range(2):
        for number in range(16):
            bench.runtime.app.store.record("crash", f"{number:064}")
        bench.console("reset")
        bench.run(8)
    bench.ask("clear")
    bench.inject("power_cycle")
    bench.run(3)
    assert bench.log == [("reset", "power_on")]
    assert {len(bench.chassis.files[name]) for name in ("state.a", "state.b")} == {1536}


@pytest.mark.parametrize("cells", [4, 107])
def test_telemetry_keeps_its_period_on_a_uart(make_bench, cells):
    bench = make_bench("passive-16s", voltage_v=[3.3] * cells, board=NUCLEO)
    bench.run(5)
    bench.ask("stream on")
    bench.type("status\r")
    bench.run(10.5)
    frames = [json.loads(line) for line in bench.read().split("\r\n")[:-1] if line.startswith("{")]
    assert [frame["seq"] for frame in frames[:10]] == list(range(1, 11))
    assert (frames[-1]["dropped"], frames[-1]["overruns"], frames[-1]["warnings"]) == (0, 0, [])


def test_telemetry_that_replies_crowd_out_says_so(make_bench):
    bench = make_bench("passive-16s", voltage_v=[3.3] * 107, board=NUCLEO)
    bench.run(5)
    bench.console("stream on")
    bench.type("json cells\r" * 8)  # each is one line, which nothing can interrupt
    bench.run(12)
    frames = [line for line in bench.read().split("\r\n") if line.startswith("t=")]
    assert any(frame.endswith(" warnings=telemetry_late") for frame in frames)
    assert frames[-1].endswith(" faults=none")


def test_of_a_long_paste_whole_lines_run_and_the_loss_gets_an_error(make_bench):
    bench = make_bench(board=NUCLEO)
    bench.type("".join(f"set recover_s {n}\r" for n in range(1001, 1031)))
    bench.run(5)
    said = bench.read()
    replies = [int(line.split()[2]) for line in said.split("\r\n") if line.startswith("recover_s")]
    assert replies == list(range(1001, 1014))  # 255 bytes hold 13 lines of 19
    assert said.endswith("\r\nerror: input was lost; send each line after the reply to the last\r\n")
    assert bench.ask("get recover_s")["settings"] == {"recover_s": 1013}


def test_a_line_that_meets_a_flash_write_gets_an_error(make_bench):
    bench = make_bench(voltage_v=LEVEL, board=NUCLEO)
    bench.type("save\r")
    bench.run(0.5)
    bench.type("set full_mv 4100\r")
    bench.run(7)
    assert "error: input was lost" in bench.read()
    assert bench.ask("get full_mv")["settings"] == {"full_mv": 4200}


@pytest.mark.parametrize("board", BOARDS)
def test_the_reset_button_is_logged_as_such(make_bench, board):
    bench = make_bench(board=board)
    bench.interrupt(lambda: bench.mcu.reset("button"))
    bench.run(3)
    assert bench.ask("status")["reset_cause"] == "button"


def test_a_latch_outlives_running_out_of_memory_in_the_middle_of_retaining(make_bench):
    bench = make_bench(voltage_v=LEVEL, board="pybv11")
    bench.chassis.flash_full = True  # so only the backup SRAM has it
    bench.inject("short_circuit", for_s=0.2)
    bench.run(12)
    board = bench.runtime.app.board
    retain = board.retain

    def first_piece_only(pieces):
        yield next(pieces)
        starve()

    board.retain = lambda pieces, size: retain(first_piece_only(pieces), size)
    bench.runtime.app.store.record("open_tap", "tap 1")
    bench.run_until(lambda: bench.resets)
    bench.always(lambda: bench.all_off, 5)
    assert bench.faults == ["short_circuit"]


def test_a_save_that_has_to_wait_stores_the_values_that_it_was_asked_to(make_bench):
    bench = make_bench(voltage_v=LEVEL)
    store = bench.runtime.app.store
    bench.console("set full_mv 4100")
    bench.set(current_a=-10)
    bench.run(0.2)
    outcome = store.begin_saving_settings()
    bench.console("set full_mv 4000")
    bench.set(current_a=0)
    bench.run_until(lambda: outcome)
    assert b'"full_mv":4100' in bench.chassis.files["settings.b"]
    assert bench.ask("status")["unsaved"]


def test_a_failed_save_is_not_hidden_by_a_later_write_that_works(make_bench):
    bench = make_bench(voltage_v=LEVEL)
    bench.chassis.flash_full = True
    outcome = bench.runtime.app.store.begin_saving_settings()
    bench.run_until(lambda: outcome)
    bench.chassis.flash_full = False
    bench.run_until(lambda: "state.a" in bench.chassis.files)
    assert outcome[0].startswith("cannot write to flash")
