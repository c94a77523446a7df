"""An STM32F413's last four flash sectors, and the controller that erases and programs them (ST's RM0430)."""

from collections.abc import Callable

CONTROLLER, START, FIRST_SECTOR, SECTOR_BYTES, SECTORS = 0x4002_3C00, 0x0810_0000, 12, 128 * 1024, 4
ADDRESSES = range(START, START + SECTORS * SECTOR_BYTES)
ERASE_US, WORD_US = 1_000_000, 16  # typical
_ACR, _KEYR, _SR, _CR = 0x00, 0x04, 0x0C, 0x10
_KEYS = (0x4567_0123, 0xCDEF_89AB)
_PG, _SER, _PSIZE, _WORDS, _STRT, _LOCK = 1 << 0, 1 << 1, 3 << 8, 2 << 8, 1 << 16, 1 << 31


class SpareFlash:
    """It outlives a power cut."""

    def __init__(self) -> None:
        self.data = bytearray(b"\xff" * len(ADDRESSES))
        self.erases = 0

    def read(self, address: int, size: int) -> bytes:
        return bytes(self.data[address - START : address - START + size])

    def erase(self, sector: int, share: float = 1) -> None:
        """An erase that is cut short gets only a `share` of the way."""
        start, size = (sector - FIRST_SECTOR) * SECTOR_BYTES, round(share * SECTOR_BYTES)
        if not 0 <= start < len(self.data):
            raise NotImplementedError(f"erasing sector {sector}, which is MicroPython's own")
        self.data[start : start + size] = b"\xff" * size
        self.erases += share == 1

    def program(self, control: int, address: int, size: int, value: int) -> None:
        """Bits can only fall. `control` is the controller's CR."""
        if control & (_PG | _SER | _PSIZE | _LOCK) != _PG | _WORDS or size != 4:
            raise NotImplementedError("a write to the flash that its controller was not set up for")
        word = int.from_bytes(self.read(address, 4), "little") & value
        self.data[address - START : address - START + 4] = word.to_bytes(4, "little")


class Controller:
    """Its registers, from one reset to the next. It is never seen busy, because the CPU stalls meanwhile."""

    def __init__(self, erase: Callable[[int], None], begin_programming: Callable[[], None]) -> None:
        self.registers = {_ACR: 0x0703, _KEYR: 0, _SR: 0, _CR: _LOCK}
        self._erase, self._begin_programming = erase, begin_programming
        self._keys = 0

    @property
    def control(self) -> int:
        return self.registers[_CR]

    def write(self, offset: int, value: int) -> None:
        if offset == _KEYR:
            if not self.control & _LOCK or value != _KEYS[self._keys]:
                raise NotImplementedError("a wrong key, which locks the flash until the next reset")
            self._keys = (self._keys + 1) % len(_KEYS)
            self.registers[_CR] &= ~0 if self._keys else ~_LOCK
        elif offset == _CR and not self.control & _LOCK:
            self.registers[_CR] = value & ~_STRT
            if value & _STRT and value & (_SER | _PG | _PSIZE) == _SER | _WORDS:
                self._erase(value >> 3 & 15)
            elif value & _PG:
                self._begin_programming()
        elif offset == _ACR:
            self.registers[_ACR] = value
