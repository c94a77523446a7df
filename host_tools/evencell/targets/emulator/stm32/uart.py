"""A USART with a host or Tesla modules at its far end. Neither side waits, so input can be lost."""

from collections.abc import Callable

from evencell.link.serialport import BAUD
from evencell.sim.parts.tesla import BYTE_US
from evencell.targets.emulator.stm32.bus import Gate, Peripheral
from evencell.targets.emulator.stm32.cpu import Cpu
from evencell.targets.emulator.stm32.nvic import Nvic

_SR, _DR, _BRR, _CR1 = 0x00, 0x04, 0x08, 0x0C
_ORE, _RXNE, _TC, _TXE = 1 << 3, 1 << 5, 1 << 6, 1 << 7
_RE, _RXNEIE, _UE = 1 << 2, 1 << 5, 1 << 13
_NINE_BITS_OR_PARITY = 1 << 12 | 1 << 10  # in CR1
_FRAME_BITS = 10
_HOST_BYTE_US = _FRAME_BITS * 1e6 / BAUD
_POLL_GAP, _POLLS = 84, 3  # so many reads of SR, this few cycles apart, are a wait


class Uart(Peripheral):
    def __init__(self, cpu: Cpu, nvic: Nvic, gate: Gate, irq: int) -> None:
        super().__init__()
        self.input = bytearray()  # not yet on the wire
        self.output = bytearray()
        self.lost = 0  # bytes that came while the last one was still unread
        self.on_enable: Callable[[Uart], None] = lambda _: None
        self.ring: Callable[[bytes, float], tuple[float, bytes]] | None = (
            None  # its `hear`, in a host's place
        )
        self._cpu, self._nvic, self._divider, self._irq = cpu, nvic, gate.divider, irq
        self._receiving = False
        self._empty_at = self._complete_at = 0
        self._polls = self._polled = 0

    def reset(self) -> None:
        super().reset()
        self._receiving = False
        self._cpu.cancel(self._receive)
        if self.ring:
            self._cpu.cancel(self._pass_on)
            self.input.clear()
            self.output.clear()
        self._update_line()

    def input_waiting(self) -> None:
        if self.input and not self._receiving:
            self._expect(
                self._cpu.now + round((BYTE_US if self.ring else _HOST_BYTE_US) * self._cpu.cycles_per_us)
            )

    def read(self, offset: int) -> int:
        if offset == _SR:
            now = self._skip_polling()
            return self.registers[_SR] | _TXE * (now >= self._empty_at) | _TC * (now >= self._complete_at)
        if offset == _DR:
            self.registers[_SR] = self._polls = 0
            self._update_line()
        return self.registers[offset]

    def write(self, offset: int, value: int) -> None:
        if offset == _DR:
            self.output.append(value & 0xFF)
            self._polls = 0
            self._empty_at = max(self._cpu.now, self._complete_at)
            self._complete_at = self._empty_at + _FRAME_BITS * self.registers[_BRR] * self._divider
            if self.ring:
                self._cpu.at(self._complete_at, self._pass_on)
        elif offset != _SR:
            started, self.registers[offset] = value & ~self.registers[offset], value
            self._update_line()
            if offset == _CR1 and started & _UE:
                self.on_enable(self)

    def _expect(self, cycle: int) -> None:
        self._receiving = True
        self._cpu.at(cycle, self._receive)

    def _pass_on(self) -> None:
        data = bytes(self.output)
        self.output.clear()
        if self.ring and not self.registers[_CR1] & _NINE_BITS_OR_PARITY:
            first_us, answer = self.ring(data, self._cpu.hz / self._divider / self.registers[_BRR])
            if answer:
                self.input += answer
                self._expect(round(first_us * self._cpu.cycles_per_us))

    def _receive(self) -> None:
        registers, byte = self.registers, self.input.pop(0)
        if registers[_SR] & _RXNE:
            registers[_SR] |= _ORE
            self.lost += 1
        elif registers[_CR1] & _UE and registers[_CR1] & _RE:
            registers[_SR] |= _RXNE
            registers[_DR] = byte
        self._update_line()
        self._receiving = False
        self.input_waiting()

    def _update_line(self) -> None:
        self._nvic.line(self, self._irq, self.registers[_SR] & _RXNE and self.registers[_CR1] & _RXNEIE)

    def _skip_polling(self) -> int:
        """Returns the time."""
        now = self._cpu.now
        self._polls = self._polls + 1 if now - self._polled < _POLL_GAP else 1
        if self._polls >= _POLLS:
            self._polls = 0
            self._cpu.skip_to(self._empty_at if now < self._empty_at else self._complete_at)
        self._polled = self._cpu.now
        return self._polled
