"""RP2040: SPI, watchdog and reset cause."""

import time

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
_USB_FRAME = const(0x50110048)

_idle_frame = mem32[_USB_FRAME]  # until it first changes, no host has been there
_awake_ms = 0


def boot() -> None:
    park()


def spi(pins: dict[str, Any], baudrate: int) -> machine.SPI:
    sck, mosi, miso = Pin(pins["sck"]), Pin(pins["mosi"]), Pin(pins["miso"])
    return machine.SPI(pins["spi"], baudrate, polarity=0, phase=1, sck=sck, mosi=mosi, miso=miso)


def safe_write() -> int:
    """Bytes to write after POLLOUT. That promises one; an idle endpoint takes a packet more off the queue."""
    if not _host_is_awake():
        return 0
    return 1 if mem32[_CONSOLE_IN] & _OFFERED else 64


def _host_is_awake() -> bool:
    """With the cable pulled or the host asleep, POLLOUT says yes but a write can block for ever.

    USB takes 3 ms to count as suspended, so a frame seen in the last two is proof enough.
    """
    global _idle_frame, _awake_ms
    frame = mem32[_USB_FRAME]
    if frame == _idle_frame or 0 <= time.ticks_diff(time.ticks_ms(), _awake_ms) < 2:
        return True
    _idle_frame = -1
    for _ in range(12):
        time.sleep_us(100)
        if mem32[_USB_FRAME] != frame:
            _awake_ms = time.ticks_ms()
            return True
    return False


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
