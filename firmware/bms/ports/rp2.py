"""RP2040: SPI, watchdog and reset cause."""

import machine
from machine import Pin, mem32
from micropython import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

WATCHDOG_MS = const(450)
FLASH_BUDGET = (60, 4)

_WATCHDOG_CLEAR = const(0x4005B000)
_SCRATCH4 = const(0x4005801C)
_ARMED = const(0x6AB73121)  # left there by the SDK; machine.reset() leaves 0
_PARKED = const(1)
_CONSOLE_IN = const(0x50100090)  # USB endpoint 2's buffer control
_OFFERED = const(0x04000400)  # either of its buffers waits for the host


def boot() -> None:
    park()


def spi(pins: dict[str, Any], baudrate: int) -> machine.SPI:
    sck, mosi, miso = Pin(pins["sck"]), Pin(pins["mosi"]), Pin(pins["miso"])
    return machine.SPI(pins["spi"], baudrate, polarity=0, phase=1, sck=sck, mosi=mosi, miso=miso)


def safe_write() -> int:
    """Bytes to write after POLLOUT. That promises one; an idle endpoint takes a packet more off the queue."""
    return 1 if mem32[_CONSOLE_IN] & _OFFERED else 64


def reset_cause() -> str:
    if mem32[_SCRATCH4] == _PARKED:
        return "soft_reset"
    if machine.reset_cause() == machine.PWRON_RESET:
        return "power_on"
    return "watchdog" if mem32[_SCRATCH4] == _ARMED else "software"  # the port calls both WDT_RESET


def park() -> None:
    """Stop the watchdog if it runs, which MicroPython has no call for."""
    if mem32[0x40058000] & 1 << 30:
        mem32[_WATCHDOG_CLEAR] = 1 << 30
        mem32[_SCRATCH4] = _PARKED


def unpark() -> None:
    """Arming the watchdog is all it takes."""
