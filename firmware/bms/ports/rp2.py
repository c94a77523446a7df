"""RP2040: SPI, watchdog and reset cause."""

import time

import machine
from machine import Pin, mem32
from micropython import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

WATCHDOG_MS = const(450)
FLASH_BUDGET = (60, 4)  # seconds for each write, and writes in a burst
BLOCK = const(0)  # littlefs never writes in place

_WATCHDOG_CTRL = const(0x40058000)
_WATCHDOG_CLEAR = const(0x4005B000)
_WATCHDOG_ENABLE = const(1 << 30)
_CHIP_RESET = const(0x40064008)
_HAD_RUN = const(1 << 16)  # the RUN pin was pulled low
_SCRATCH3 = const(0x40058018)
_OUT_OF_MEMORY = const(0x0E0E0E0E)  # our note there
_SCRATCH4 = const(0x4005801C)
_ARMED = const(0x6AB73121)  # left there by the SDK; machine.reset() leaves 0
_PARKED = const(1)
_CONSOLE_IN = const(0x50100090)  # USB endpoint 2's buffer control
_OFFERED = const(0x04000400)  # either of its buffers waits for the host
_USB_FRAME = const(0x50110048)
_FRAME_MASK = const(0x7FF)
_PACKET = const(64)
_AWAKE_MS = const(2)  # USB takes 3 ms to count as suspended, so a frame this recent is proof enough
_FRAME_LOOKS = const(12)  # 100 us apart; frames are 1 ms apart

_idle_frame = mem32[_USB_FRAME]  # until it first changes, no host has been there
_seen_frame = _seen_ms = _awake_ms = 0


def boot() -> None:
    park()


def spi(pins: dict[str, Any], baudrate: int) -> machine.SPI:
    sck, mosi, miso = Pin(pins["sck"]), Pin(pins["mosi"]), Pin(pins["miso"])
    return machine.SPI(pins["spi"], baudrate, polarity=0, phase=1, sck=sck, mosi=mosi, miso=miso)


def console_uart() -> None:
    """The console is on USB."""


def safe_write(most: int = _PACKET) -> int:
    """Bytes to write after POLLOUT. That promises one; an idle endpoint takes a packet more off the queue."""
    if not _wait_for_frame():
        return 0
    return 1 if mem32[_CONSOLE_IN] & _OFFERED else min(most, _PACKET)


def _wait_for_frame() -> bool:
    """With the cable pulled or the host asleep, POLLOUT says yes but a write can block for ever."""
    global _idle_frame, _seen_frame, _seen_ms, _awake_ms
    frame, now = mem32[_USB_FRAME], time.ticks_ms()
    frames = (frame - _seen_frame) & _FRAME_MASK
    if 0 < frames <= time.ticks_diff(now, _seen_ms) + 1 <= _FRAME_MASK:  # a count that can be true
        _awake_ms = time.ticks_add(_seen_ms, frames - 1)  # the latest of them began no earlier than this
    _seen_frame, _seen_ms = frame, now
    if frame == _idle_frame or 0 <= time.ticks_diff(now, _awake_ms) < _AWAKE_MS:
        return True
    _idle_frame = -1
    for _ in range(_FRAME_LOOKS):
        time.sleep_us(100)
        if mem32[_USB_FRAME] != frame:
            _seen_frame, _seen_ms = mem32[_USB_FRAME], time.ticks_ms()
            _awake_ms = _seen_ms
            return True
    return False


def reset(out_of_memory: bool) -> None:
    mem32[_SCRATCH3] = _OUT_OF_MEMORY if out_of_memory else 0
    machine.reset()


def reset_cause() -> str:
    if mem32[_SCRATCH4] == _PARKED:
        return "soft_reset"
    if machine.reset_cause() == machine.PWRON_RESET:
        return "button" if mem32[_CHIP_RESET] & _HAD_RUN else "power_on"
    if mem32[_SCRATCH3] == _OUT_OF_MEMORY:
        return "out_of_memory"
    return "watchdog" if mem32[_SCRATCH4] == _ARMED else "software"  # the port calls both WDT_RESET


def park() -> None:
    """Stop the watchdog if it runs, which MicroPython has no call for."""
    if mem32[_WATCHDOG_CTRL] & _WATCHDOG_ENABLE:
        mem32[_WATCHDOG_CLEAR] = _WATCHDOG_ENABLE
        mem32[_SCRATCH4] = _PARKED


def unpark() -> None:
    """Arming the watchdog does the rest."""
    mem32[_SCRATCH3] = 0
