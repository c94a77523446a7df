"""The DMA controllers: whole blocks for SPI, and a word at each request of a timer."""

from evencell.targets.emulator.stm32.bus import Bus, Peripheral
from evencell.targets.emulator.stm32.nvic import Nvic

_LISR, _LIFCR, _FIRST_STREAM, _STREAM_BYTES = 0x00, 0x08, 0x10, 0x18
_CR, _NDTR, _PAR, _M0AR = 0x00, 0x04, 0x08, 0x0C  # of each stream
_EN, _TCIE, _CIRC, _MINC = 1 << 0, 1 << 4, 1 << 8, 1 << 10
_DIR, _FROM_PERIPHERAL, _TO_PERIPHERAL = 0b11 << 6, 0, 1 << 6
_SIZES, _WORDS = 0b1111 << 11, 0b1010 << 11
_CHSEL_SHIFT = 25
_TCIF = (1 << 5, 1 << 11, 1 << 21, 1 << 27)  # of the four streams in each status register


class Stream:
    def __init__(self, dma: "Dma", number: int, irq: int) -> None:
        self._dma, self._irq = dma, irq
        self._base = _FIRST_STREAM + _STREAM_BYTES * number
        self._status, self._complete = _LISR + 4 * (number // 4), _TCIF[number % 4]

    def _get(self, register: int) -> int:
        return self._dma.registers[self._base + register]

    def _ready(self, direction: int) -> bool:
        enabled = self._get(_CR) & (_EN | _DIR) == _EN | direction
        return enabled and self._dma.clocked and self._get(_NDTR) > 0

    def serves(self, address: int, sending: bool) -> bool:
        return self._get(_PAR) == address and self._ready(_TO_PERIPHERAL if sending else _FROM_PERIPHERAL)

    def block(self) -> memoryview:
        if self._get(_CR) & (_SIZES | _CIRC | _MINC) != _MINC:
            raise NotImplementedError("SPI with DMA of anything but one block of bytes")
        return self._dma.bus.memory(self._get(_M0AR), self._get(_NDTR))

    def finish(self) -> None:
        registers = self._dma.registers
        registers[self._status] |= self._complete
        if not self._get(_CR) & _CIRC:
            registers[self._base + _CR] &= ~_EN
            registers[self._base + _NDTR] = 0
        self.update_line()

    def request(self, channel: int) -> None:
        if self._get(_CR) >> _CHSEL_SHIFT & 7 != channel or not self._ready(_TO_PERIPHERAL):
            return
        if self._get(_CR) & _SIZES != _WORDS or self._get(_NDTR) != 1:
            raise NotImplementedError("a timer's DMA of anything but a single word")
        bus = self._dma.bus
        bus.store(self._get(_PAR), int.from_bytes(bus.memory(self._get(_M0AR), 4), "little"))
        self.finish()

    def update_line(self) -> None:
        raised = self._dma.registers[self._status] & self._complete and self._get(_CR) & _TCIE
        self._dma.nvic.line(self._irq, self._irq, raised)


class Dma(Peripheral):
    def __init__(self, bus: Bus, nvic: Nvic, irqs: tuple[int, ...]) -> None:
        super().__init__()
        self.bus, self.nvic = bus, nvic
        self.streams = [Stream(self, number, irq) for number, irq in enumerate(irqs)]

    def write(self, offset: int, value: int) -> None:
        if offset >= _FIRST_STREAM:
            self.registers[offset] = value
            number, register = divmod(offset - _FIRST_STREAM, _STREAM_BYTES)
            if register == _CR:
                self.streams[number].update_line()
        elif offset >= _LIFCR and self.registers[offset - _LIFCR] & value:
            self.registers[offset - _LIFCR] &= ~value
            for stream in self.streams:
                stream.update_line()
