"""The virtual board behaves as a board does, to the real mpremote, pyserial and the client."""

import dataclasses
import os
import signal
import subprocess
import sys
import threading
import time

import pytest
import serial

from evencell import cli
from evencell.config.boardfile import load_board
from evencell.config.configuration import Configuration
from evencell.config.profile import load_profile
from evencell.deploy import builder
from evencell.deploy.files import Files
from evencell.deploy.repl import BoardError, Repl
from evencell.errors import EvencellError
from evencell.link.client import LinkError, connect
from evencell.sim.scenario import Event, Fault, load_scenario
from evencell.targets import micropython
from evencell.targets.virtual import VirtualBoard, serve
from hil_target import mpremote, wait_for
from rig import needs_micropython

PATIENCE_S = 15


@pytest.fixture
def board():
    if micropython.missing():
        pytest.skip(micropython.missing())
    with VirtualBoard(speed=20) as board:
        yield board


def until(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def answer(link, typed, ending):
    link.write(typed)
    heard = link.read_until(ending)
    assert heard.endswith(ending), heard
    return heard


def terminal(board):
    return serial.Serial(board.port, timeout=PATIENCE_S)


def test_mpremote_works_without_resume_and_files_outlive_a_reset(board, tmp_path):
    (tmp_path / "note.txt").write_bytes(bytes(range(256)))
    assert "note.txt" in mpremote(board.port, "cp", tmp_path / "note.txt", ":", "+", "ls", "+", "reset")
    until(lambda: board.simulation.resets == ["software"])
    code = "import sys; print(sys.platform, open('note.txt', 'rb').read() == bytes(range(256)))"
    assert mpremote(board.port, "exec", code) == "rp2 True\n"


def test_ctrl_c_stops_the_gates_and_ctrl_d_starts_the_firmware_again(board):
    signals = board.simulation.harness.signals
    until(lambda: signals[0])
    with terminal(board) as link:
        assert b"KeyboardInterrupt" in answer(link, b"\x03", b">>> ")
        assert not any(signals.values())
        assert b"42\r\n" in answer(link, b"6 * 7\r", b">>> ")
        answer(link, b"\x04", b"MPY: soft reboot\r\n")
    with connect(board.port, PATIENCE_S) as console:
        assert console.status()["reset_cause"] == "soft_reset"


def test_soft_reset_in_the_raw_repl_runs_only_boot_py_and_leaves_other_pins_as_they_were(board):
    with Repl(board.port, PATIENCE_S) as repl:
        repl.run("from machine import Pin\nPin(5, Pin.OUT, value=1)\nPin(12, Pin.OUT, value=1)\nleft = 1")
        assert board.simulation.harness.signals[12] == 1  # gate enable
        repl.soft_reset()
        assert board.simulation.harness.signals[12] == 0
        assert (
            repl.run("print([n in globals() for n in ('ports', 'app', 'left')])")
            == "[True, False, False]\r\n"
        )
        assert repl.run("import machine\nprint(machine.Pin(5)())") == "1\r\n"


@pytest.mark.parametrize("code", [b"while 1: pass", b"import time; time.sleep(3600)"])
def test_ctrl_c_interrupts_code_at_the_repl(board, code):
    with terminal(board) as link:
        answer(link, b"\x03\r\x01", b"to exit\r\n>")
        answer(link, b"print('begun')\n" + code + b"\x04", b"begun\r\n")
        assert b"KeyboardInterrupt" in answer(link, b"\x03", b"\x04>")
        answer(link, b"print(6 * 7)\x04", b"42\r\n")


def test_hardware_that_is_not_simulated_raises_at_the_repl(board):
    with Repl(board.port, PATIENCE_S) as repl:
        with pytest.raises(BoardError, match="not simulated"):
            repl.run("import machine\nmachine.ADC(machine.Pin(28))")
        assert repl.run("print(6 * 7)") == "42\r\n"


def test_watchdog_keeps_running_at_the_repl(board):
    with Repl(board.port, PATIENCE_S) as repl:
        repl.run("import machine\nmachine.WDT(timeout=200)")
    until(lambda: board.simulation.resets == ["watchdog"])
    with connect(board.port, PATIENCE_S) as console:
        assert console.status()["reset_cause"] == "watchdog"


@needs_micropython
def test_hang_and_power_cycle_restart_the_board_on_the_same_port():
    events = (Event(1, fault=Fault("hang")), Event(4, fault=Fault("power_cycle")))
    with VirtualBoard(dataclasses.replace(load_scenario("half-bridge-4s"), events=events), speed=20) as board:
        until(lambda: board.simulation.resets == ["watchdog", "power_on"])
        with connect(board.port, PATIENCE_S) as console:
            assert console.status()["reset_cause"] == "power_on"


def test_host_that_never_reads_does_not_stall_the_board(board):
    with terminal(board) as link:
        link.write(b"json stream 1\r" + b"get\r" * 20)  # 30 kB of replies
        began_s = board.simulation.time_s
        until(lambda: board.simulation.time_s > began_s + 25)
    with connect(board.port, PATIENCE_S) as console:
        assert console.status()["overruns"] == 0
    assert board.simulation.resets == []


@needs_micropython
def test_simulated_time_does_not_outrun_the_speed_asked_for():
    began = time.monotonic()
    with VirtualBoard(speed=3) as board:
        until(lambda: board.simulation.clock.now_us > 3e6)
    assert time.monotonic() - began > 0.75


@needs_micropython
def test_blank_nucleo_has_an_empty_filesystem_of_the_real_size():
    with serve(board="nucleo-f446re", blank=True) as port, Repl(port, PATIENCE_S) as repl:
        assert repl.run("import os\nprint(os.getcwd(), os.listdir())") == "/flash []\r\n"
        with pytest.raises(BoardError, match="OSError"):
            repl.run("open('big', 'wb').write(bytes(50 * 1024))")


def test_build_for_another_port_ends_the_board_with_the_reason(board):
    build = builder.build(Configuration(load_board("pybv11"), load_profile("half-bridge-4s")))
    with Repl(board.port, PATIENCE_S) as repl:
        Files(repl).write("config.mpy", build["config.mpy"], lambda _: None)
        repl.restart()
    with pytest.raises(EvencellError, match="for the stm32 port, and this is a pico"):
        board.wait()


def test_client_says_what_to_do_with_a_board_at_the_repl(board):
    with terminal(board) as link:
        answer(link, b"\x03", b">>> ")
    with pytest.raises(LinkError, match=r"MicroPython prompt.*mpremote connect \S+ reset"):
        connect(board.port, PATIENCE_S)


def test_client_says_what_to_do_when_the_cable_is_pulled_in_a_command(board):
    with connect(board.port, PATIENCE_S) as console:
        board.simulation.chassis.hung_until_us = float("inf")  # the reply will not come
        board.simulation.mcu.watchdog.ring = lambda: None
        time.sleep(0.1)
        threading.Timer(0.2, board.close).start()
        with pytest.raises(LinkError, match=r"connection was lost\. Check the cable"):
            console.status()


def test_without_the_interpreter_the_console_is_served_by_cpython(monkeypatch):
    monkeypatch.setattr(micropython, "missing", lambda: "no wheel")
    said = []
    with serve(speed=20, say=said.append) as port, connect(port, PATIENCE_S) as console:
        assert wait_for(console, lambda status: not status["stale"], 5)["spread_mv"] == pytest.approx(
            400, abs=5
        )
    assert "CPython" in said[0]


@needs_micropython
@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM])
def test_command_prints_its_port_first_and_leaves_nothing_behind(ending, tmp_path):
    command = [sys.executable, "-m", "evencell", "board", "--blank"]
    environment = {**os.environ, "TMPDIR": str(tmp_path)}
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as process:
        try:
            with Repl(process.stdout.readline().strip(), PATIENCE_S) as repl:
                assert repl.run("print(6 * 7)") == "42\r\n"
            children = subprocess.check_output(["ps", "-A", "-o", "ppid=,pid="], text=True).splitlines()
            (child,) = [int(pid) for parent, pid in map(str.split, children) if int(parent) == process.pid]
        finally:
            process.send_signal(ending)
    assert process.returncode == 0
    assert list(tmp_path.iterdir()) == []
    with pytest.raises(ProcessLookupError):
        os.kill(child, 0)


@pytest.mark.parametrize("words", ["--speed 0", "--speed nan", "nowhere.toml", "--emulate --speed 2"])
def test_bad_option_is_refused(words, capsys):
    assert cli.main(["board", *words.split()]) == 2
    assert capsys.readouterr().out == ""
