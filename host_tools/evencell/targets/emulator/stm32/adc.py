"""ADC1's single conversions, started by software."""

from collections.abc import Callable

from evencell.targets.emulator.stm32.bus import Gate, Peripheral
from evencell.targets.emulator.stm32.cpu import Cpu

_SR, _CR1, _CR2, _SMPR1, _SMPR2, _SQR3, _DR, _CCR = 0x00, 0x04, 0x08, 0x0C, 0x10, 0x34, 0x4C, 0x304
_EOC, _STRT = 1 << 1, 1 << 4
_ADON, _SWSTART = 1 << 0, 1 << 30
_RES_SHIFT, _ADCPRE_SHIFT = 24, 16
_SAMPLE_CLOCKS = (3, 15, 28, 56, 84, 112, 144, 480)
_PINS = dict(enumerate([*(f"A{n}" for n in range(8)), "B0", "B1", *(f"C{n}" for n in range(6))]))


class Adc(Peripheral):
    def __init__(self, cpu: Cpu, gate: Gate) -> None:
        super().__init__()
        self.sample: Callable[[str], int] = lambda _pin: 0  # a 12-bit code
        self._cpu, self._divider = cpu, gate.divider

    def read(self, offset: int) -> int:
        if offset == _DR:
            self.registers[_SR] &= ~_EOC
        return self.registers[offset]

    def write(self, offset: int, value: int) -> None:
        if offset == _SR:
            self.registers[_SR] &= value
        elif offset == _CR2:
            self.registers[_CR2] = value & ~_SWSTART
            if value & _SWSTART and value & _ADON:
                self._convert()
        else:
            self.registers[offset] = value

    def _convert(self) -> None:
        registers = self.registers
        channel = registers[_SQR3] & 0x1F
        bits = 12 - 2 * (registers[_CR1] >> _RES_SHIFT & 3)
        registers[_DR] = self.sample(_PINS[channel]) >> 12 - bits if channel in _PINS else 0
        registers[_SR] |= _EOC | _STRT
        sampling = registers[_SMPR1 if channel >= 10 else _SMPR2] >> 3 * (channel % 10) & 7
        clock_cycles = self._divider * 2 * (1 + (registers[_CCR] >> _ADCPRE_SHIFT & 3))
        self._cpu.stall((_SAMPLE_CLOCKS[sampling] + bits) * clock_cycles)
