"""The parts of a simulated board that outlive a reset: serial port, files and retained memory."""

import math
import random
from collections import deque
from collections.abc import Callable, MutableMapping

from evencell.config.boardfile import BoardFile
from evencell.sim.harness import Harness
from evencell.sim.mcu.spare_flash import SpareFlash

BACKUP_BYTES = 4096  # of an STM32's backup SRAM


class Reset(BaseException):
    """Unwinds the firmware when its chip resets. The argument is power_on, button, watchdog or software."""


class Serial:
    """The console's line. `sent` is what the host has taken; `waiting` is stuck in the board's buffer."""

    def __init__(self) -> None:
        self.received: deque[int] = deque()
        self.sent = bytearray()
        self.waiting = bytearray()
        self.host_reads = True
        self.suspended_us = math.inf  # when USB's frames stopped, with the port still open

    def take(self) -> bytes:
        if self.host_reads:
            self.sent += self.waiting
            self.waiting.clear()
        data = bytes(self.sent)
        self.sent.clear()
        return data


class Chassis:
    def __init__(self, board: BoardFile, harness: Harness, ticks_start_ms: int = 0, seed: int = 1) -> None:
        self.board = board
        self.harness = harness
        self.clock = harness.plant.clock
        self.serial = Serial()
        self.files: MutableMapping[str, bytes] = {}
        self.on_traceback: Callable[[str], None] = lambda _: None  # that the firmware prints and survives
        self.on_output: Callable[[bytes], None] | None = None  # each piece that the firmware sends
        self.flash_writes = 0
        self.flash_full = False
        self.cut_power_after_bytes: int | None = None  # of flash writes
        self.backup = bytearray(BACKUP_BYTES)
        self.rtc_word = 0  # the first of an STM32's backup registers
        self.has_backup_battery = board.backup_battery
        self.spare_flash = SpareFlash() if board.chip.has_spare_flash else None
        self.scratch = 0  # RP2040's watchdog scratch word 4
        self.scratch3 = 0  # and word 3, which the SDK leaves alone
        self.cause = "power_on"
        self.hung_until_us = 0.0
        self.calm_until_us: Callable[[], float] = lambda: 0  # no hang begins and no probe is read before this
        self.ticks_start_ms = ticks_start_ms
        self.seed = seed
        self.jitter_us = 0  # a tick starts late by up to this
        self.lateness = random.Random(f"{seed} ticks")

    def note_reset(self, cause: str) -> None:
        self.cause = cause
        self.hung_until_us = 0.0
        self.serial.received.clear()
        self.serial.waiting.clear()
        if cause != "watchdog":
            self.scratch = 0
        if cause in ("power_on", "button"):
            self.scratch3 = 0
        if cause == "power_on" and not self.has_backup_battery:
            self.backup[:], self.rtc_word = bytes(len(self.backup)), 0
