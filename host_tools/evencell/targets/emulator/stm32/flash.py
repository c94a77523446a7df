"""The flash controller. Erasing and programming stall the CPU for the datasheet's typical times."""

from dataclasses import dataclass
from typing import ClassVar

from evencell.sim.mcu import spare_flash
from evencell.targets.emulator.stm32.bus import Peripheral
from evencell.targets.emulator.stm32.cpu import Cpu

FILESYSTEM_START = 0x4000  # from the start of the flash
FILESYSTEM_SECTORS = {
    1: range(0x4000, 0x8000),
    2: range(0x8000, 0xC000),
    3: range(0xC000, 0x1_0000),
    4: range(0x1_0000, 0x2_0000),
    5: range(0x2_0000, 0x4_0000),
    6: range(0x4_0000, 0x6_0000),
}
_ERASE_US = {16 * 1024: 250_000, 64 * 1024: 550_000, 128 * 1024: spare_flash.ERASE_US}
_SAME_STALL_S = 0.001  # a shorter gap does not count as the end of a stall

_KEYR, _SR, _CR = 0x04, 0x0C, 0x10
_LAST_KEY = 0xCDEF_89AB
_PG, _SER, _STRT, _LOCK = 1 << 0, 1 << 1, 1 << 16, 1 << 31
_SNB_SHIFT, _SNB = 3, 0x1F


@dataclass(frozen=True)
class Erase:
    time_s: float
    sector: int


@dataclass
class Stall:
    """A run of erasing and programming."""

    time_s: float
    seconds: float


class Flash(Peripheral):
    AT_RESET: ClassVar = {_CR: _LOCK}

    def __init__(self, cpu: Cpu, memory: bytearray, filesystem_end: int) -> None:
        super().__init__()
        self.spare: spare_flash.SpareFlash | None = None
        self.erases: list[Erase] = []
        self.stalls: list[Stall] = []
        self._cpu, self._memory, self._filesystem_end = cpu, memory, filesystem_end

    def write(self, offset: int, value: int) -> None:
        registers = self.registers
        if offset == _CR:
            before = registers[_CR]
            if before & _LOCK:
                return
            registers[_CR] = value & ~_STRT
            if value & _STRT:
                self._erase(value >> _SNB_SHIFT & _SNB if value & _SER else None)
            elif value & ~before & _PG:  # ST's driver sets it anew for each word
                self._stall(spare_flash.WORD_US)
        elif offset == _KEYR:
            if value == _LAST_KEY:
                registers[_CR] &= ~_LOCK
        elif offset != _SR:  # which never has a flag to clear
            registers[offset] = value

    def _erase(self, sector: int | None) -> None:
        span = FILESYSTEM_SECTORS.get(sector or 0)
        if sector and span and span.start < self._filesystem_end:
            self._memory[span.start : span.stop] = b"\xff" * len(span)
        elif sector and self.spare:
            self.spare.erase(sector)
        else:
            raise NotImplementedError("erasing flash outside the filesystem")
        self.erases.append(Erase(self._cpu.now / self._cpu.hz, sector))
        self._stall(_ERASE_US[len(span) if span else spare_flash.SECTOR_BYTES])

    def add_spare_sectors(self) -> None:
        """Unlike the filesystem's, these check how they are written: our firmware does that itself."""
        spare = self.spare = spare_flash.SpareFlash()

        def read(_engine: object, offset: int, size: int, _: object) -> int:
            return int.from_bytes(spare.read(spare_flash.START + offset, size), "little")

        def write(_engine: object, offset: int, size: int, value: int, _: object) -> None:
            try:
                spare.program(self.registers[_CR], spare_flash.START + offset, size, value)
            except NotImplementedError as error:
                self._cpu.abort(error)
            self._stall(spare_flash.WORD_US)

        self._cpu.engine.mmio_map(spare_flash.START, len(spare.data), read, None, write, None)

    def _stall(self, us: int) -> None:
        now_s = self._cpu.now / self._cpu.hz
        last = self.stalls[-1] if self.stalls else None
        if last and now_s < last.time_s + last.seconds + _SAME_STALL_S:
            last.seconds = now_s + us / 1e6 - last.time_s
        else:
            self.stalls.append(Stall(now_s, us / 1e6))
        self._cpu.stall(us * self._cpu.cycles_per_us)
