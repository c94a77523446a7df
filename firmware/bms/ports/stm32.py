"""STM32F4: SPI, watchdog, reset cause, and the backup SRAM of chips that have it (ST's RM0090)."""

import machine
import pyb
import uctypes
from machine import mem32
from micropython import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Iterable
    from typing import Any

WATCHDOG_MS = const(1000)  # its RC clock makes that 0.7 to 1.9 s
FLASH_BUDGET = (172_800, 1)  # seconds for each write, and writes in a burst
BLOCK = const(512)

_RCC_AHB1ENR = const(0x40023830)
_PWR_CR = const(0x40007000)
_PWR_CSR = const(0x40007004)
_BACKUP = const(0x40024000)  # where the data starts, times 65536, plus its length
_DATA = const(0x40024004)
_BACKUP_BYTES = const(4088)
_NOTE = const(0x40002850)  # in the RTC's BKP0R: the port calls machine.reset() and the reset button the same
_RUNNING = const(0x0B0B0B0B)
_OUT_OF_MEMORY = const(0x0E0E0E0E)
_FEEDER = const(7)  # a timer
_PARKED_WATCHDOG_MS = const(30_000)

mem32[_PWR_CR] |= 1 << 8  # allow writes to the backup domain


def boot() -> None:
    if hasattr(pyb, "usb_mode"):
        pyb.usb_mode("VCP")  # no USB drive: the host must not write the filesystem behind our back
    if machine.reset_cause() == machine.SOFT_RESET:
        park()  # the watchdog has outlived the reset, but the timer that fed it has not


def spi(pins: dict[str, Any], baudrate: int) -> machine.SPI:
    return machine.SPI(pins["spi"], baudrate, polarity=0, phase=1)


def console_uart() -> Any:
    """None where the console is on USB alone."""
    return pyb.repl_uart()  # type: ignore[call-arg]


def safe_write(most: int = 16) -> int:
    """Bytes to write after POLLOUT, which on USB promises 512."""
    return most


def reset(out_of_memory: bool) -> None:
    mem32[_NOTE] = _OUT_OF_MEMORY if out_of_memory else 0
    machine.reset()


def reset_cause() -> str:
    names = {machine.PWRON_RESET: "power_on", machine.WDT_RESET: "watchdog", machine.SOFT_RESET: "soft_reset"}
    noted = {_RUNNING: "button", _OUT_OF_MEMORY: "out_of_memory"}
    return names.get(machine.reset_cause()) or noted.get(mem32[_NOTE], "software")


def park() -> None:
    """The watchdog cannot be stopped, so a timer feeds it while the REPL has the board."""
    mem32[_NOTE] = 0
    feed = machine.WDT(timeout=_PARKED_WATCHDOG_MS).feed
    feed()  # the new time-out starts only with a feed
    pyb.Timer(_FEEDER, freq=1, callback=lambda _: feed())


def unpark() -> None:
    pyb.Timer(_FEEDER).deinit()
    mem32[_NOTE] = _RUNNING
    if hasattr(pyb, "USB_VCP"):  # make the host wait, or input beyond 1023 unread bytes is lost
        pyb.USB_VCP().init(flow=pyb.USB_VCP.RTS)


def retained() -> bytes | None:
    """Call it before `retain`."""
    mem32[_RCC_AHB1ENR] |= 1 << 18  # the SRAM's clock
    mem32[_PWR_CSR] |= 1 << 9  # keep it alive from VBAT
    start, size = divmod(mem32[_BACKUP] & 0xFFFFFFF, 65536)
    return uctypes.bytes_at(_DATA + start, size) if size and start + size <= _BACKUP_BYTES else None


def retain(pieces: Iterable[bytes], size: int) -> None:
    """Beside the last copy where both fit, so that running out of memory half way loses nothing."""
    if size > _BACKUP_BYTES:
        return
    last_start, last_size = divmod(mem32[_BACKUP] & 0xFFFFFFF, 65536)
    start = at = 0 if last_start or last_size + size > _BACKUP_BYTES else _BACKUP_BYTES - size
    memory = uctypes.bytearray_at(_DATA, _BACKUP_BYTES)
    for piece in pieces:
        memory[at : at + len(piece)] = piece
        at += len(piece)
    mem32[_BACKUP] = start * 65536 + size
