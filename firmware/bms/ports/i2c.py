"""The current sensor's I2C bus."""

import machine
from machine import Pin
from micropython import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

_HZ = const(100_000)  # slow enough for an isolator and a metre of cable
_TIMEOUT_US = const(5000)


def open_i2c(pins: dict[str, Any]) -> machine.I2C:
    """STM32 has fixed pins for each bus, and refuses to be told them."""
    wires: Any = {"scl": Pin(pins["scl"]), "sda": Pin(pins["sda"])} if isinstance(pins["scl"], int) else {}
    return machine.I2C(pins["i2c"], freq=_HZ, timeout=_TIMEOUT_US, **wires)  # type: ignore[call-overload]
