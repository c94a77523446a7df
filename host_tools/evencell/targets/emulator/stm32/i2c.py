"""An I2C master, polled. Each byte takes its time on the wire."""

from evencell.sim.mcu.i2c import BYTE_BITS
from evencell.targets.emulator.i2c_line import I2cLine
from evencell.targets.emulator.stm32.bus import Gate, Peripheral
from evencell.targets.emulator.stm32.cpu import Cpu

_CR1, _DR, _SR1, _SR2, _CCR = 0x00, 0x10, 0x14, 0x18, 0x1C
_PE, _START, _STOP = 1 << 0, 1 << 8, 1 << 9
_SB, _ADDR, _BTF, _RXNE, _TXE, _AF = 1 << 0, 1 << 1, 1 << 2, 1 << 6, 1 << 7, 1 << 10
_CLOCKS_PER_COUNT = (2, 2, 3, 25)  # in one bit, by CCR's F/S and DUTY


class I2c(Peripheral):
    def __init__(self, cpu: Cpu, gate: Gate) -> None:
        super().__init__()
        self.line = I2cLine()
        self._cpu, self._divider = cpu, gate.divider
        self._reading = False
        self._due = 0  # the cycle from which SR1 shows

    def read(self, offset: int) -> int:
        registers = self.registers
        if offset == _SR1:
            return self._status()
        if offset == _SR2 and registers[_SR1] & _ADDR:
            self._after(BYTE_BITS * self._reading, _RXNE if self._reading else _TXE)
        elif offset == _DR and self._reading:
            self._due += BYTE_BITS * self._bit_cycles
            return self.line.read()
        return registers[offset]

    def write(self, offset: int, value: int) -> None:
        registers = self.registers
        if offset == _DR and registers[_SR1] & _SB:
            self._reading = bool(value & 1)
            self._after(BYTE_BITS, _ADDR if self.line.start(value >> 1 & 0x7F, self._reading) else _AF)
        elif offset == _DR:
            self.line.write(value & 0xFF)
            self._after(BYTE_BITS, _TXE | _BTF)
        elif offset == _CR1:
            registers[_CR1] = value & ~(_START | _STOP)
            if value & _STOP:
                self.line.stop()
            if not value & _PE:
                registers[_SR1] = 0
            elif value & _START:
                self._after(1, _SB)
        elif offset not in (_SR1, _SR2):
            registers[offset] = value

    @property
    def _bit_cycles(self) -> int:
        ccr = self.registers[_CCR]
        return self._divider * _CLOCKS_PER_COUNT[ccr >> 14 & 3] * (ccr & 0xFFF)

    def _after(self, bits: int, flags: int) -> None:
        self.registers[_SR1], self._due = flags, self._cpu.now + bits * self._bit_cycles

    def _status(self) -> int:
        """A guest that reads it is waiting for the next flag. While receiving, BTF means a second byte."""
        cpu, flags = self._cpu, self.registers[_SR1]
        second = self._due + BYTE_BITS * self._bit_cycles if flags & _RXNE else self._due
        cpu.skip_to(self._due if cpu.now < self._due else second)
        return flags | _BTF * (bool(flags & _RXNE) and cpu.now >= second) if cpu.now >= self._due else 0
