"""The hardware as the rest of the firmware sees it."""

import os
import select
import sys
import time

import machine
import micropython
from machine import Pin
from micropython import const

from bms import ports
from bms.memory import borrow, part

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable, Iterable
    from typing import Any

_FLASH_WATCHDOG_MS = const(8000)
_LEASE_ENDS_MS = const(320)
_ENOENT = const(2)
_HALF_CYCLE_US = const(12_000)  # a little over that of 45 Hz
_UART_FULL = const(256)  # its buffer holds 259 bytes, and what comes after those is lost without a sign
_UART_WRITE = const(32)  # bytes in one write, which takes 87 us for each
_USB_WRITE = const(256)
_SWITCHES = const(("enable", "charge", "discharge", "precharge"))
_NOTHING = const(-1)
_LOST = const(-2)


class Board:
    _uart: Any = None
    _reserved: Any = ()
    stages: Any = ()

    def __init__(self, config: Any) -> None:
        self._pins = pins = config.PINS
        self._outputs = [ports.pin(name) for name in config.OUTPUTS]
        self._switches = [ports.pin(pins[role]) for role in _SWITCHES if role in pins]
        self.outputs_low()
        self._port = port = ports.load(config.PORT)
        self.clock = time
        self.print_exception = sys.print_exception
        self.reset_cause: str = port.reset_cause()
        self.flash_budget: tuple[int, int] = port.FLASH_BUDGET  # seconds per write, and writes in a burst
        self.longest_stall_ms: int = config.LONGEST_STALL_MS  # of one step of a write
        self.overwrites = port.BLOCK > 0  # files are written in place, after `reserve`
        self._reserved = {}  # open files, by name
        self.can_retain = config.RETAINS
        open_spare = part(config, "spare_flash")
        self.spare_flash: Any = open_spare and open_spare(self._stall)
        if "spi" in pins:
            ports.pin(pins["cs"], Pin.OUT, value=1)
            self.spi = port.spi(pins, config.HARDWARE["spi_khz"] * 1000)
        self.stages = [
            ports.load(spec[0]).Stage(i, spec, pins["trip"]) for i, spec in enumerate(config.STAGES)
        ]

        self._zero_cross: Any = self.input("zero_cross")
        self._uart = port.console_uart()
        self.has_uart = self._uart is not None
        self._most_bytes = _UART_WRITE if self.has_uart else _USB_WRITE
        self._intact = -1  # bytes to be read before the place where input was lost; -1 if none was
        self._byte = bytearray(1)
        self._readable, self._writable = select.poll(), select.poll()
        self._readable.register(sys.stdin, select.POLLIN)
        self._writable.register(sys.stdout, select.POLLOUT)
        self._input: Any = sys.stdin.buffer
        self._output: Any = sys.stdout.buffer

    def output(self, role: str) -> Callable[[int], Any]:
        return ports.pin(self._pins[role])

    def input(self, role: str) -> Callable[[], int]:
        """An input that the board does not have reads 0."""
        return ports.pin(self._pins[role], Pin.IN, Pin.PULL_DOWN) if role in self._pins else int

    def analog(self, role: str) -> Callable[[], int]:
        return machine.ADC(ports.pin(self._pins[role])).read_u16

    def half_cycle_us(self) -> int:
        """Wait for the mains' next zero crossing. Returns how long that took, or 0 if none came."""
        pin = self._zero_cross
        return max(machine.time_pulse_us(pin, pin(), _HALF_CYCLE_US) + 1, 0)

    def outputs_low(self) -> None:
        """Each stage stops in its own order, or by its lease: pin by pin, gates pass through bad states."""
        wait_ms = 0
        for stage in self.stages:
            try:
                stage.stop()
            except Exception:
                wait_ms = _LEASE_ENDS_MS
        for output in self._switches:
            ports.low(output)
        if wait_ms:
            self._arm(_FLASH_WATCHDOG_MS)
            time.sleep_ms(wait_ms)
        for output in self._outputs:
            ports.low(output)

    def take_over(self) -> None:
        """Arm the watchdog, and leave Ctrl-C to the console: an interrupt could cut a shutdown short."""
        micropython.kbd_intr(-1)
        self._port.unpark()
        self._arm(self._port.WATCHDOG_MS)

    def hand_back(self) -> None:
        """To the REPL, where a watchdog bite would break an upload."""
        self._port.park()
        while self._reserved:
            self._reserved.popitem()[1].close()
        micropython.kbd_intr(3)

    def _arm(self, timeout_ms: int) -> None:
        self.feed = machine.WDT(timeout=timeout_ms).feed
        self.feed()  # on STM32, a new time-out starts only with a feed

    def reset(self) -> None:
        self._port.reset(False)

    def restart_out_of_memory(self, pause: bool) -> None:
        self.outputs_low()
        try:
            ports.restart_out_of_memory(self._port, pause)
        except KeyboardInterrupt:
            self.hand_back()
            raise

    def receive(self) -> int:
        """A byte from the console; -1 if there is none; -2 where the UART has lost some."""
        if self._uart:
            if self._intact < 0 and self._uart.any() >= _UART_FULL:
                self._intact = _UART_FULL - 1
            if self._intact >= 0:
                self._intact -= 1
                if self._intact < 0:
                    return _LOST
        for _ in self._readable.ipoll(0):
            self._input.readinto(self._byte)
            return self._byte[0]
        return _NOTHING

    def send(self, data: bytes, start: int) -> int:
        """Write some of data[start:] without blocking. Returns how much."""
        for _ in self._writable.ipoll(0):
            most = self._port.safe_write(self._most_bytes)
            return self._output.write(data, start, most) if most else 0
        return 0

    def read_file(self, name: str) -> bytes | None:
        """None if there is no such file; empty if it cannot be read."""
        try:
            with open(name, "rb") as file:
                return file.read()
        except OSError as error:
            return None if error.errno == _ENOENT else b""

    def reserve(self, name: str, least: int) -> int:
        """Make a file of whole blocks for `write_file` to overwrite. Returns its size."""
        size = least + -least % self._port.BLOCK
        return self._stall(borrow("bms.ports.files").reserve, self._reserved, name, size)

    def write_file(self, name: str, pieces: Iterable[bytes]) -> None:
        self._stall(borrow("bms.ports.files").write, self._reserved, name, pieces)

    def _stall(self, work: Callable[..., Any], *arguments: Any) -> Any:
        uart = self._uart
        waiting = uart and uart.any()
        self._arm(_FLASH_WATCHDOG_MS)
        try:
            return work(*arguments)
        finally:
            os.sync()  # or STM32 stalls later, with the gates running
            self._arm(self._port.WATCHDOG_MS)
            if uart and self._intact < 0 and uart.any() > waiting:  # an erase stops its interrupt too
                self._intact = waiting

    def retained(self) -> bytes | None:
        """What `retain` stored before the reset, where the port has such memory."""
        return self._port.retained() if self.can_retain else None

    def retain(self, pieces: Iterable[bytes], size: int) -> None:
        """Only where it `can_retain`."""
        self._port.retain(pieces, size)
