"""What the tests in hil/ do to a board: all of it through its serial port."""

import subprocess
import sys
import time

from evencell.config.boardfile import load_board
from evencell.config.configuration import Configuration
from evencell.config.profile import load_profile
from evencell.deploy.flash import flash
from evencell.link import client
from evencell.link.serialport import LinkError, follow, open_port

PROFILE = "half-bridge-4s"
# From each gate output to an input. Both inputs are in one GPIO register.
JUMPERS = {"rp2": {0: 2, 1: 3}, "stm32": {"C6": "A0", "A7": "A1"}}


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


def emulate_jumpers(pico):
    """Give the emulated Pico's inputs the level of its modelled gate outputs, at the instant of each read."""
    sio = pico.chip.rp2040.sio
    plain_read = sio.read_uint32

    def level(signal):
        if isinstance(signal, int):
            return signal
        period_s, highs, _ = signal
        at_s = pico.chip.clock.nanos / 1e9 % period_s
        return any(rise <= at_s < fall for rise, fall in highs)

    def read(offset):
        value = plain_read(offset)
        if offset == 4:  # GPIO_IN
            for gate, pin in JUMPERS["rp2"].items():
                value = value & ~(1 << pin) | level(pico.harness.signals[gate]) << pin
        return value

    sio.read_uint32 = read
