"""An SPI master, polled or with DMA. Each byte takes its time on the wire."""

from collections.abc import Callable

from evencell.targets.emulator.stm32.bus import Gate, Peripheral
from evencell.targets.emulator.stm32.cpu import Cpu
from evencell.targets.emulator.stm32.dma import Stream

_CR1, _CR2, _SR, _DR = 0x00, 0x04, 0x08, 0x0C
_MODE, _BR_SHIFT, _LSBFIRST, _DFF = 0b11, 3, 1 << 7, 1 << 11
_RXDMAEN, _TXDMAEN = 1 << 0, 1 << 1
_RXNE, _TXE = 1 << 0, 1 << 1


class Spi(Peripheral):
    def __init__(self, cpu: Cpu, base: int, gate: Gate, streams: list[Stream]) -> None:
        super().__init__()
        self.exchange: Callable[[bytes], bytes] = lambda sent: b"\xff" * len(sent)
        self.wire_us = 0.0  # in all
        self._cpu, self._divider, self._streams = cpu, gate.divider, streams
        self._data_address = base + _DR

    @property
    def mode(self) -> int:
        return self.registers[_CR1] & _MODE

    @property
    def hz(self) -> float:
        return self._cpu.hz / self._bit_cycles

    @property
    def _bit_cycles(self) -> int:
        return self._divider * (2 << (self.registers[_CR1] >> _BR_SHIFT & 7))

    def reset(self) -> None:
        super().reset()
        self.registers[_SR] = _TXE
        self._cpu.cancel(self._finish_block)

    def read(self, offset: int) -> int:
        if offset == _DR:
            self.registers[_SR] &= ~_RXNE
        return self.registers[offset]

    def write(self, offset: int, value: int) -> None:
        registers = self.registers
        if offset == _DR:
            registers[_DR] = self.exchange(bytes([value & 0xFF]))[0]
            registers[_SR] |= _RXNE
            self._cpu.stall(self._send(1))
        elif offset != _SR:
            started, registers[offset] = value & ~registers[offset], value
            if offset == _CR2 and started & _TXDMAEN and (stream := self._stream(sending=True)):
                self._cpu.at(self._cpu.now + self._send(len(stream.block())), self._finish_block)

    def _send(self, count: int) -> int:
        """Returns the cycles that so many bytes take."""
        if self.registers[_CR1] & (_LSBFIRST | _DFF):
            raise NotImplementedError("SPI frames other than eight bits, highest first")
        cycles = 8 * count * self._bit_cycles
        self.wire_us += cycles / self._cpu.cycles_per_us
        return cycles

    def _stream(self, sending: bool) -> Stream | None:
        return next((stream for stream in self._streams if stream.serves(self._data_address, sending)), None)

    def _finish_block(self) -> None:
        if source := self._stream(sending=True):
            reply = self.exchange(bytes(source.block()))
            source.finish()
            if self.registers[_CR2] & _RXDMAEN and (sink := self._stream(sending=False)):
                sink.block()[:] = reply
                sink.finish()
