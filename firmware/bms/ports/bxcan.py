"""CAN at 500 kbit/s through an STM32F4's own controller. It only sends, one frame at a time."""

import pyb
from machine import mem32
from micropython import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

_CAN1_TSR = const(0x40006408)
_NEXT_CONTROLLER = const(0x400)
_ABORT_ALL = const(0x808080)  # MicroPython has no call for this, and its `restart` can block for ever
_TRANSMIT_ERRORS = const(0)  # in the list that `info` fills
_WAITING = const(5)


class CanBus:
    def __init__(self, config: Any) -> None:
        self._number = config.PINS["can"]
        self._can: Any = None
        self._info = [0] * 8

    def send(self, identifier: int, data: bytes) -> None:
        """Raises OSError if the controller cannot start, or has no room."""
        if not self._can:
            try:
                self._can = pyb.CAN(self._number, pyb.CAN.NORMAL, baudrate=500_000, auto_restart=True)  # type: ignore[call-arg]
            except ValueError:  # from MicroPython 1.28 on, while RX is low
                raise OSError
        self._can.send(data, identifier, timeout=0)

    def withdraw(self) -> int | None:
        """Take back the last frame, and return the count of transmit errors; or None if it has gone out."""
        self._can.info(self._info)
        if not self._info[_WAITING]:
            return None
        mem32[_CAN1_TSR + _NEXT_CONTROLLER * (self._number - 1)] = _ABORT_ALL
        return self._info[_TRANSMIT_ERRORS]
