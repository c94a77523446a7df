"""STM32F4: SPI, watchdog, reset cause and backup SRAM. Register facts are from ST's RM0090."""

import machine
import pyb
from machine import mem32
from micropython import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

WATCHDOG_MS = const(1000)  # its RC clock makes that 0.7 to 1.9 s
FLASH_BUDGET = (172_800, 1)

_RCC_AHB1ENR = const(0x40023830)
_PWR_CR = const(0x40007000)
_PWR_CSR = const(0x40007004)
_BACKUP = const(0x40024000)  # a length, then the data
_BACKUP_BYTES = const(4092)
_FEEDER = const(7)  # a timer


def boot() -> None:
    if hasattr(pyb, "usb_mode"):
        pyb.usb_mode("VCP")  # no USB drive: the host must not write the filesystem behind our back
    if machine.reset_cause() == machine.SOFT_RESET:
        park()  # the watchdog has outlived the reset, but the timer that fed it has not


def spi(pins: dict[str, Any], baudrate: int) -> machine.SPI:
    return machine.SPI(pins["spi"], baudrate, polarity=0, phase=1)


def safe_write() -> int:
    """Bytes to write after POLLOUT. USB promises 512; a UART takes 87 us for each."""
    return 16


def reset_cause() -> str:
    names = {machine.PWRON_RESET: "power_on", machine.WDT_RESET: "watchdog", machine.SOFT_RESET: "soft_reset"}
    return names.get(machine.reset_cause(), "software")


def park() -> None:
    """The watchdog cannot be stopped, so a timer feeds it while the REPL has the board."""
    feed = machine.WDT(timeout=30_000).feed
    pyb.Timer(_FEEDER, freq=1, callback=lambda _: feed())


def unpark() -> None:
    pyb.Timer(_FEEDER).deinit()


def retained() -> bytes | None:
    mem32[_PWR_CR] |= 1 << 8  # allow writes to the backup domain
    mem32[_RCC_AHB1ENR] |= 1 << 18
    mem32[_PWR_CSR] |= 1 << 9  # keep it alive from VBAT
    size = mem32[_BACKUP]
    if not 0 < size <= _BACKUP_BYTES:
        return None
    return bytes(machine.mem8[_BACKUP + 4 + i] for i in range(size))


def retain(data: bytes) -> None:
    if len(data) <= _BACKUP_BYTES:
        for i, byte in enumerate(data):
            machine.mem8[_BACKUP + 4 + i] = byte
        mem32[_BACKUP] = len(data)
