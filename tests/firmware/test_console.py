import json
import random

import pytest

from evencell.sim.mcu.streams import Console
from rig import BOARDS

READ_ONLY = ["help", "status", "cells", "get", "get dead_time_ns", "faults", "balance"]
OTHERS = ["set dead_time_ns 300", "save", "balance off", "calibrate 0", "clear", "stream off"]


@pytest.mark.parametrize("board", BOARDS)
def test_every_command_answers_as_text_and_as_json(make_bench, board):
    bench = make_bench(board=board)
    for line in READ_ONLY + OTHERS:
        assert bench.console(line).split("\n")[-1] == "ok"
        assert bench.ask(line)["type"] == line.split()[0]
    assert json.loads(bench.console("status json").split("\n")[0])["cells"] == 4
    assert bench.ask("status")["overruns"] == 0


@pytest.mark.parametrize("ending", ["\r", "\n", "\r\n"])
def test_any_line_ending_and_letter_case_gets_one_reply(bench, ending):
    bench.type(f"GeT  Frequency_Hz{ending}{ending}")
    bench.run(0.3)
    assert (
        bench.read()
        == "GeT  Frequency_Hz\r\nfrequency_hz = 5000  (2000 to 20000; switching frequency)\r\nok\r\n"
    )


def test_typing_is_echoed_and_can_be_corrected(bench):
    for key in [b"\x7f", b"s", b"a", b"x", b"\x08", b"\x1b[A", b"\x1bOP", b"\x1b[3~", b"v", b"e", b"\r"]:
        bench.type(key)
        bench.run(0.3)
    assert bench.read() == "sax\b \bve\r\nok\r\n"


@pytest.mark.parametrize(
    ("line", "error"),
    [
        ("frobnicate", "unknown command 'frobnicate'; try help"),
        ("json", "unknown command 'json'; try help"),
        ("set frequency_hz 25000", "frequency_hz must be 2000 to 20000, not 25000"),
        ("set frequency_hz 5e3", "'5e3' is not a whole number of up to 9 digits"),
        ("set frequency_hz -", "'-' is not a whole number of up to 9 digits"),
        ("set frequency_hz", "usage: set KEY VALUE ..."),
        ("set dead_time_ns 300 frequency_hz", "'frequency_hz' has no value"),
        ("set dead_time_ns 300 revision 1", "unknown setting 'revision'"),
        ("get rows", "unknown setting 'rows'"),
        ("balance on", "usage: balance auto|off"),
        ("charge auto", "this profile has no charger"),
        ("stream fast", "usage: stream on|off|SECONDS, up to 3600"),
        ("status now", "usage: status"),
        ("set dead_time_ns 300" + " " * 200 + "x", "line longer than 120 characters"),
        ("set dead_time_ns 300\xff\x00", "the line holds bytes that are not text"),
    ],
)
def test_a_bad_line_gets_one_clear_error_and_changes_nothing(bench, line, error):
    before = bench.ask("get")
    bench.type(line.encode("latin-1") + b"\r\n")
    bench.run(1)
    assert bench.read().split("\r\n")[1:] == [f"error: {error}", ""]
    assert bench.ask("get") == before


def test_binary_noise_with_control_c_in_it_does_not_stop_the_firmware(bench):
    noise = b"\xfe" + random.Random(1).randbytes(3000).replace(b"\r", b"").replace(b"\n", b"")
    assert b"\x03" in noise
    bench.type(noise)
    bench.run(2)
    assert bench.read() == "\r\nerror: the line holds bytes that are not text\r\n"
    assert bench.switches == (1, 1)
    assert bench.console("status").endswith("ok")


def test_commands_sent_at_once_are_all_answered_in_order(bench):
    bench.type("".join(f"set recover_s {n}\n" for n in range(1, 41)))
    bench.run(5)
    replies = [line.split()[2] for line in bench.read().split("\r\n") if line.startswith("recover_s")]
    assert replies == [str(n) for n in range(1, 41)]


def test_telemetry_comes_each_second_and_spares_a_half_typed_line(bench):
    bench.ask("stream on")
    bench.run(5)
    reports = [json.loads(line) for line in bench.read().splitlines()]
    assert [report["seq"] for report in reports] == [1, 2, 3, 4, 5]
    assert reports[0]["cell_mv"] == pytest.approx([3900, 3800, 3600, 3500], abs=3)
    bench.type("stream of")
    bench.run(1)
    assert bench.read().endswith("}\r\nstream of")
    bench.type("f\r")
    bench.run(3)
    assert bench.read() == "f\r\nok\r\n"


@pytest.mark.parametrize("board", ["pico", "pybv11"])
def test_13_a_host_that_stops_reading_costs_output_not_protection(make_bench, board):
    bench = make_bench(board=board)
    bench.ask("stream on")
    bench.chassis.serial.host_reads = False
    bench.type("get\r" * 30)
    bench.run(60)
    bench.set(current_a=-14)
    assert bench.run_until(lambda: bench.switches == (1, 0)) <= 1.1
    bench.chassis.serial.host_reads = True
    bench.run(3)
    bench.console("stream off")
    status = bench.ask("status")
    assert status["dropped"] > 30
    assert status["overruns"] == 0


def test_a_usb_host_that_sleeps_with_the_port_open_does_not_block_the_pico(bench):
    bench.ask("stream on")
    bench.chassis.serial.host_reads = False
    bench.chassis.serial.suspended_us = bench.clock.now_us
    bench.always(lambda: bench.switches == (1, 1), 10)
    assert not bench.resets


def test_reset_does_not_wait_for_ever_for_a_host_that_does_not_read(bench):
    bench.chassis.serial.host_reads = False
    bench.type("get\rreset\r")
    bench.run_until(lambda: bench.resets, within_s=4)


@pytest.mark.parametrize("events", [[], [{"at_s": 0, "mains_v": 100}, {"at_s": 0, "temperature_c": -30}]])
def test_the_longest_status_fits_a_terminal_of_24_rows_and_80_columns(make_bench, events):
    bench = make_bench("charger-5s", voltage_v=[3.9, 3.3, 3.6, 3.6, 3.6], event=events, board="nucleo-f446re")
    bench.run(4)
    rows = ["status", *bench.console("status").split("\n"), "the next command"]
    assert len(rows) <= 24 and max(map(len, rows)) < 80
    assert {name.replace("_dc", "_c") for name in bench.ask("status")} - {*" ".join(rows).split()} == {"type"}


def test_no_telemetry_is_dropped_while_a_tall_stack_lists_its_cells(make_bench, monkeypatch):
    write = Console.write

    def slowly(console, data, *span):
        """The simulator's Python takes no time, where a Pico needs seconds for this reply."""
        count = write(console, data, *span)
        console._mcu.advance(60 * count)
        return count

    bench = make_bench("passive-16s", soc_pct=[50] * 192)
    bench.ask("stream on")
    monkeypatch.setattr(Console, "write", slowly)
    began_s = bench.time_s
    lines = bench.console("cells").split("\n")
    assert bench.time_s - began_s > 2.5
    assert [int(line.split()[1][:-1]) for line in lines if line.startswith("cell ")] == [*range(1, 193)]
    frames = [json.loads(line) for line in lines if line.startswith("{")]
    assert len(frames) >= 2 and bench.ask("status")["dropped"] == 0
