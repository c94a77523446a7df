"""The only code that touches hardware. `board` is common; `config.PORT` names the module for the rest."""

import sys
import time

import machine
import micropython
from machine import Pin
from micropython import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

_RESCUE_MS = const(3000)  # long enough for USB to come up, and a host to send Ctrl-C


def pin(name: int | str, *args: Any, **options: Any) -> Pin:
    """STM32 pins go by CPU name: to Pin(), "A2" on a Nucleo is the Arduino header's A2, which is PA4."""
    found = getattr(Pin.cpu, name) if isinstance(name, str) else Pin(name)  # type: ignore[attr-defined]
    if args:
        found.init(*args, **options)
    return found


def low(output: Pin) -> None:
    """Take a pin back from PIO or a timer. Stopping those alone would freeze it or leave it floating."""
    output.init(Pin.OUT, Pin.PULL_DOWN, value=0)


def load(name: str) -> Any:
    __import__("bms.ports." + name)
    return sys.modules["bms.ports." + name]


def boot(config: Any) -> None:
    for name in config.OUTPUTS:
        low(pin(name))
    load(config.PORT).boot()


def restart_out_of_memory(port: Any, pause: bool) -> None:
    """Allocates nothing, and leaves a note for the log. With `pause`, a board that loops can be flashed."""
    if pause:
        machine.WDT(timeout=2 * _RESCUE_MS).feed()
        micropython.kbd_intr(3)
        try:
            time.sleep_ms(_RESCUE_MS)
        except KeyboardInterrupt:
            port.park()
            raise
    port.reset(True)
