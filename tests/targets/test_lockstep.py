"""`evencell sim --target PORT`, against the virtual board."""

import functools
import os
import time

import numpy as np
import pytest

from evencell import cli
from evencell.errors import EvencellError
from evencell.link import client
from evencell.link.serialport import LinkError
from evencell.sim import trace
from evencell.sim.runtime import CPython
from evencell.sim.scenario import load_scenario
from evencell.sim.simulation import Simulation
from evencell.targets import lockstep_line, micropython
from evencell.targets.lockstep import Lockstep
from evencell.targets.pty_port import PtyPort
from evencell.targets.virtual import VirtualBoard

pytestmark = pytest.mark.xdist_group("lockstep")

QUIET = """profile = "half-bridge-4s"
duration_s = 6
[pack]
voltage_v = [3.9, 3.8, 3.6, 3.5, 3.7, 3.7, 3.7, 3.7]
"""
EVENTFUL = QUIET.replace("= 6", "= 24") + "".join(
    f"[[event]]\nat_s = {at_s}\n{what}\n"
    for at_s, what in [
        (1, "current_a = -1.0"),
        (2, 'fault = "spi_noise"\nrate = 0.05\nfor_s = 3'),
        (6, 'fault = "hang"'),
        (15, 'fault = "open_tap"\ntap = 2\nfor_s = 2'),
        (19, 'fault = "power_cycle"'),
    ]
)


def start(*args, **options):
    if micropython.missing():
        pytest.skip(micropython.missing())
    return VirtualBoard(*args, **options)


def restarted(board, within_s=10):
    """The flashed firmware's console."""
    deadline = time.monotonic() + within_s
    while True:
        try:
            return client.connect(board.port)
        except LinkError:
            if time.monotonic() > deadline:
                raise


@pytest.fixture(scope="module")
def board():
    with start("half-bridge-4s", monitors=False) as board:
        yield board


@pytest.fixture
def scenario(tmp_path):
    def write(text):
        (tmp_path / "pack.toml").write_text(text)
        return tmp_path / "pack.toml"

    return write


def record(path, runtime, meddle=lambda line: None):
    with Simulation(load_scenario(path), runtime) as simulation:
        meddle(getattr(simulation.runtime, "line", None))
        return trace.record(simulation), simulation.runtime


def assert_same(result, expected):
    assert result.faults == expected.faults
    for name, column in expected.columns.items():
        np.testing.assert_allclose(result.columns[name], column, atol=2e-4, err_msg=name)
    assert result.summary["crashes"] == result.summary["violations"] == []


def test_a_board_gives_the_trace_that_cpython_gives_through_faults_and_resets(board, scenario):
    path = scenario(EVENTFUL)
    result, runtime = record(path, functools.partial(Lockstep, board.port))
    assert_same(result, record(path, CPython)[0])
    assert result.summary["resets"] == ["watchdog", "power_on"]
    assert "open_tap" in result.summary["faults"] and result.summary["balancing_s"] > 0
    assert runtime.line.requests < 8 * 270 + 3 * 120  # two monitors, 270 ticks; three starts


def test_the_charger_runs_in_lockstep_on_a_virtual_board_with_its_own_pack(scenario):
    path = scenario(
        'profile = "charger-5s"\nduration_s = 8\n[pack]\nsoc_pct = [50, 50, 52, 48, 50]\n'
        "[[event]]\nat_s = 0\nmains_v = 220\n"
    )
    with start("charger-5s") as board:
        result, _ = record(path, functools.partial(Lockstep, board.port))
    assert_same(result, record(path, CPython)[0])
    assert result.columns["current_a"][-1] > 0.01


def test_the_command_writes_a_trace_and_restarts_the_board_with_its_settings(board, scenario, tmp_path):
    with restarted(board) as console:
        console.set(balance_start_mv=900)
        console.save()
    out = tmp_path / "out"
    assert cli.main(["sim", str(scenario(QUIET)), "--target", board.port, "--out", str(out)]) == 0
    assert np.genfromtxt(out / "trace.csv", delimiter=",", names=True)["balancing"][-1] == 1
    with restarted(board) as console:
        assert console.get("balance_start_mv") == 900
        assert console.status()["reset_cause"] == "software"


class BadCable:
    """Passes the nth read or write through a function."""

    def __init__(self, serial, reads, writes):
        self.serial, self.reads, self.writes = serial, reads, writes
        self.read_count = self.write_count = 0

    def __getattr__(self, name):
        return getattr(self.serial, name)

    def read(self, count):
        data = self.serial.read(count)
        self.read_count += len(data) > 8
        return self.reads.pop(self.read_count, bytes)(data)

    def write(self, data):
        self.write_count += 1
        self.serial.write(self.writes.pop(self.write_count, bytes)(data))


def flip(data):
    return data[:-4] + bytes([data[-4] ^ 1]) + data[-3:]


def test_lost_and_garbled_lines_change_nothing(board, scenario):
    reads = {100: flip, 150: lambda _: b""}
    writes = {
        200: flip,
        250: lambda _: b"",
        300: lambda data: data[:-3],
        350: lambda data: b"\xff\x03" + data,
    }

    def meddle(line):
        line._serial = BadCable(line._serial, reads, writes)

    path = scenario(QUIET)
    result, runtime = record(path, functools.partial(Lockstep, board.port), meddle)
    assert not reads and not writes and runtime.line.repeats >= 4
    assert_same(result, record(path, CPython)[0])


def test_a_line_that_stays_garbled_is_reported_and_the_board_restarts(board, scenario):
    def meddle(line):
        line._serial = BadCable(line._serial, {}, dict.fromkeys(range(100, 130), flip))

    with pytest.raises(LinkError, match="the board gave up"):
        record(scenario(QUIET), functools.partial(Lockstep, board.port), meddle)
    restarted(board).close()


def test_a_profile_without_the_controller_is_named(board, capsys, tmp_path):
    assert cli.main(["sim", "flyback-3s", "--target", board.port, "--out", str(tmp_path)]) == 2
    assert "flashed with half-bridge-4s" in capsys.readouterr().err
    restarted(board).close()


def test_a_board_without_evencell_is_told_to_be_flashed(capsys, tmp_path):
    with start(blank=True) as board:
        assert cli.main(["sim", "flyback-3s", "--target", board.port, "--out", str(tmp_path)]) == 1
    assert "evencell flash" in capsys.readouterr().err


def test_a_board_that_guards_a_pack_is_not_even_stopped(monkeypatch, scenario):
    monkeypatch.setattr(lockstep_line, "is_simulated", lambda _: False)
    with start() as board:
        with restarted(board) as console:
            while not console.status()["discharge_allowed"]:
                time.sleep(0.1)
        with pytest.raises(EvencellError, match="sees a battery monitor"):
            record(scenario(QUIET), functools.partial(Lockstep, board.port))
        assert board.simulation.plant.outputs["discharge"] and not board.simulation.resets


def test_a_silent_port_is_given_up_on(monkeypatch, capsys, tmp_path):
    monkeypatch.setattr(lockstep_line, "_EMULATOR_PATIENCE_S", 0.3)
    with PtyPort() as port:
        assert cli.main(["sim", "flyback-3s", "--target", port.name, "--out", str(tmp_path)]) == 1
    assert "no MicroPython answers" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("target", "cause"), [("cpyton", "must be cpython"), (os.devnull, "not a serial port")]
)
def test_a_bad_target_is_a_clear_error(target, cause, capsys, tmp_path):
    assert cli.main(["sim", "flyback-3s", "--target", target, "--out", str(tmp_path / "out")])
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
