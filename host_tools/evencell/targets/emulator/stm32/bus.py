"""The address space: memories, and peripherals behind their clock gates."""

import ctypes
from collections import defaultdict
from typing import Any, ClassVar, NamedTuple

import unicorn
from unicorn.unicorn_py3.unicorn import MMIO_READ_CFUNC, MMIO_WRITE_CFUNC, uclib

from evencell.targets.emulator.stm32.cpu import PAGE, Cpu

_PERIPHERALS, _BIT_BAND, _AHB2, _CORE = 0x4000_0000, 0x4200_0000, 0x5000_0000, 0xE000_0000
_WINDOW_BYTES = 1 << 20
_DATA = unicorn.UC_PROT_READ | unicorn.UC_PROT_WRITE
_BIT_BAND_BYTES = 32 * _WINDOW_BYTES

AHB1, AHB2, APB1, APB2 = 0x30, 0x34, 0x40, 0x44  # RCC's clock enable registers
_DIVIDERS = {AHB1: 1, AHB2: 1, APB1: 4, APB2: 2}  # as MicroPython sets them


class Gate(NamedTuple):
    """Where RCC switches a peripheral's clock."""

    bus: int
    bit: int

    @property
    def divider(self) -> int:
        """CPU cycles in one of the bus."""
        return _DIVIDERS[self.bus]


class Peripheral:
    """32-bit registers by offset. As it stands, they only hold what was written."""

    AT_RESET: ClassVar[dict[int, int]] = {}
    SIZE = PAGE

    def __init__(self) -> None:
        self.registers: defaultdict[int, int] = defaultdict(int)
        self.clocked = True

    def reset(self) -> None:
        self.registers.clear()
        self.registers.update(self.AT_RESET)

    def read(self, offset: int) -> int:
        return self.registers[offset]

    def write(self, offset: int, value: int) -> None:
        self.registers[offset] = value


class Bus:
    """A peripheral without its clock reads 0 and ignores writes. One that is not modelled is an error."""

    def __init__(self, cpu: Cpu) -> None:
        self.peripherals: list[Peripheral] = []
        self.gates: dict[Gate, Peripheral] = {}
        self._cpu, self._engine = cpu, cpu.engine
        self._pages: dict[int, tuple[Peripheral, int]] = {}  # and its base address
        self._memories: list[tuple[int, bytearray]] = []
        self._code_pages: set[int] = set()
        self._callbacks = MMIO_READ_CFUNC(self._read), MMIO_WRITE_CFUNC(self._write)
        for base in _PERIPHERALS, _AHB2, _CORE:  # past `Uc`, whose wrappers would cost as much as the work
            read, write = self._callbacks
            uclib.uc_mmio_map(self._engine._uch, base, _WINDOW_BYTES, read, base, write, base)
        self._engine.mmio_map(_BIT_BAND, _BIT_BAND_BYTES, self._read_bit, None, self._write_bit, None)
        self._engine.ctl_set_tlb_mode(unicorn.UC_TLB_VIRTUAL)
        self._engine.hook_add(unicorn.UC_HOOK_TLB_FILL, self._translate)

    def attach(self, base: int, peripheral: Peripheral, gate: Gate | None = None) -> None:
        self.peripherals.append(peripheral)
        for address in range(base, base + peripheral.SIZE, PAGE):
            self._pages[address // PAGE] = peripheral, base
        if gate:
            self.gates[gate] = peripheral

    def add_memory(self, base: int, data: bytearray, writable: range = range(0)) -> None:
        self._memories.append((base, data))
        code = unicorn.UC_PROT_READ | unicorn.UC_PROT_EXEC
        self._map(base, data, range(writable.start), code)
        self._map(base, data, writable, unicorn.UC_PROT_ALL)
        self._map(base, data, range(writable.stop, len(data)), code)

    def add_ram(self, base: int, size: int) -> None:
        self.add_memory(base, bytearray(size), range(size))

    def memory(self, address: int, size: int) -> memoryview:
        for base, data in self._memories:
            if base <= address <= base + len(data) - size:
                return memoryview(data)[address - base : address - base + size]
        raise NotImplementedError(f"memory at {address:#x}")

    def store(self, address: int, value: int) -> None:
        """A word into a peripheral, as DMA does it."""
        self._write(None, address, 4, value, 0)

    def _map(self, base: int, data: bytearray, part: range, rights: int) -> None:
        if part:
            pointer = ctypes.addressof(ctypes.c_char.from_buffer(data, part.start))
            self._engine.mem_map_ptr(base + part.start, len(part), rights, pointer)

    def _translate(self, _engine: object, address: int, access: int, entry: Any, _: object) -> bool:
        """Unicorn is slow to store into a page that may hold code, so none may until code runs from it."""
        if access == unicorn.UC_MEM_FETCH:
            self._code_pages.add(address // PAGE)
        else:
            self._cpu.forget_if_then()
        entry.paddr = address - address % PAGE
        entry.perms = unicorn.UC_PROT_ALL if address // PAGE in self._code_pages else _DATA
        return True

    def _read(self, _engine: object, offset: int, size: int, window: int) -> int:
        address = window + offset
        try:
            peripheral, base = self._pages.get(address // PAGE) or _unmodelled(address)
            value = peripheral.read(address - base & ~3) if peripheral.clocked else 0
        except BaseException as error:  # it cannot be raised through unicorn
            self._cpu.abort(error)
            return 0
        return value if size == 4 else value >> 8 * (address & 3) & (1 << 8 * size) - 1

    def _write(self, _engine: object, offset: int, size: int, value: int, window: int) -> None:
        address = window + offset
        try:
            peripheral, base = self._pages.get(address // PAGE) or _unmodelled(address)
            offset = address - base & ~3
            if size < 4:
                shift = 8 * (address & 3)
                mask = (1 << 8 * size) - 1 << shift
                value = peripheral.registers[offset] & ~mask | value << shift & mask
            if peripheral.clocked:
                peripheral.write(offset, value)
        except BaseException as error:
            self._cpu.abort(error)

    def _read_bit(self, engine: object, alias: int, *_: object) -> int:
        word, bit = divmod(alias // 4, 32)
        return self._read(engine, 4 * word, 4, _PERIPHERALS) >> bit & 1

    def _write_bit(self, engine: object, alias: int, _size: int, value: int, _: object) -> None:
        word, bit = divmod(alias // 4, 32)
        others = self._read(engine, 4 * word, 4, _PERIPHERALS) & ~(1 << bit)
        self._write(engine, 4 * word, 4, others | (value & 1) << bit, _PERIPHERALS)


def _unmodelled(address: int) -> tuple[Peripheral, int]:
    raise NotImplementedError(f"the peripheral at {address:#x}")
