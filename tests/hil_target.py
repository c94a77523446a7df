"""What the tests in hil/ do to a board: all of it through its serial port."""

import functools
import subprocess
import sys
import time
from typing import NamedTuple

from evencell.config.boardfile import load_board
from evencell.config.configuration import Configuration
from evencell.config.profile import load_profile
from evencell.deploy.flash import flash
from evencell.link import client
from evencell.link.serialport import LinkError, follow, open_port

PROFILE = "half-bridge-4s"


class Jumpers(NamedTuple):
    wires: dict  # from each gate output to an input
    register: int  # that holds both inputs, side by side
    bit: int  # of the first


def jumpers(configuration):
    """The wires of docs/testing.md."""
    gates = configuration.wiring.stages[0][1]
    if configuration.board.port == "rp2":
        return Jumpers(dict(zip(gates, (2, 3), strict=True)), 0xD0000004, 2)
    if configuration.board.micropython_board == "NUCLEO_F429ZI":  # its PA1 is Ethernet's clock
        return Jumpers(dict(zip(gates, ("F0", "F1"), strict=True)), 0x40021410, 0)
    return Jumpers(dict(zip(gates, ("A0", "A1"), strict=True)), 0x40020010, 0)


def mpremote(port, *words, timeout_s=30):
    """The real command's output."""
    command = [sys.executable, "-m", "mpremote", "connect", port, *map(str, words)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=timeout_s, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def wait_for(board, wanted, within_s):
    """The first status that is as wanted. The limit is in the board's seconds, whatever its speed."""
    began_s = board.status()["uptime_s"]
    while not wanted(status := board.status()):
        assert 0 <= status["uptime_s"] - began_s <= within_s, status
    return status


class Target:
    def __init__(self, port, board, backups):
        self.configuration = Configuration(load_board(board), load_profile(PROFILE))
        self.backups = backups
        self._port = follow(port)

    @property
    def port(self):
        return self._port()

    @property
    def timeout_s(self):
        return client.timeout_from(None)

    def flash(self):
        return flash(self.configuration, self.port, self.backups)

    def mpremote(self, *words):
        return mpremote(self.port, *words, timeout_s=10 * self.timeout_s)

    def connect(self):
        """Waits for a board that is restarting."""
        return self._patiently(lambda: client.connect(self.port))

    def wait_for_port(self):
        time.sleep(0.5)
        self._patiently(lambda: open_port(self.port)).close()

    def _patiently(self, attempt):
        deadline = time.monotonic() + 3 * self.timeout_s
        while True:
            try:
                return attempt()
            except LinkError:
                if time.monotonic() > deadline:
                    raise
                time.sleep(0.3)


def emulate_jumpers(board):
    """Give an emulated board's inputs the level of its modelled gate outputs, at the instant of each read."""

    def level(gate):
        signal = board.harness.signals[gate]
        if isinstance(signal, int):
            return signal
        at_s = board.time_s % signal.period_s
        return any(rise <= at_s < fall for rise, fall in signal.highs)

    for gate, pin in jumpers(board.configuration).wires.items():
        board.connect(pin, functools.partial(level, gate))
