"""What evencell must know of each microcontroller, under MicroPython's stock image for it."""

from typing import NamedTuple


class Chip(NamedTuple):
    name: str
    hz: int
    longest_stall_ms: int  # of one step of a flash write, at the datasheet's worst
    has_backup_sram: bool = False
    has_spare_flash: bool = False  # sectors outside the image and the filesystem, for the state's journal


def _with_backup_sram(name: str) -> Chip:
    """The stall is that of erasing and programming a sector of 64 KiB."""
    return Chip(name, 168_000_000, 2800, has_backup_sram=True)


# For each port. A board file that does not say has the first.
CHIPS = {
    "rp2": (Chip("RP2040", 125_000_000, 850),),  # a data block and a folder's, at 400 ms for an erase
    "stm32": (
        *map(_with_backup_sram, ("STM32F405", "STM32F407", "STM32F429", "STM32F446")),
        Chip("STM32F413", 96_000_000, 3700, has_spare_flash=True),  # its filesystem has sectors of 128 KiB
    ),
}


def guessed(port: str, text: str) -> Chip:
    """From a text such as "NUCLEO_F413ZH"."""
    return next((chip for chip in CHIPS[port] if chip.name[-4:] in text), CHIPS[port][0])
