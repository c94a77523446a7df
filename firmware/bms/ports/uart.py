"""The UART and the fault line that Tesla modules share."""

import sys

import machine
from machine import Pin
from micropython import const

from bms import ports

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

_BAUD = const(612_500)
_SILENCE_MS = const(7)  # public drivers allow a whole scan's reply 6 ms


def open_uart(pins: dict[str, Any]) -> tuple[machine.UART, Pin]:
    """STM32 has fixed pins for each bus, and refuses to be told them."""
    # After a pause within a reply, older versions of MicroPython wait for `timeout` again.
    pause_ms = 1 if sys.implementation.version < (1, 27) else _SILENCE_MS
    wires: Any = {"tx": Pin(pins["tx"]), "rx": Pin(pins["rx"])} if isinstance(pins["tx"], int) else {}
    uart = machine.UART(pins["uart"], _BAUD, timeout=_SILENCE_MS, timeout_char=pause_ms, **wires)
    return uart, ports.pin(pins["fault"], Pin.IN, Pin.PULL_UP)
