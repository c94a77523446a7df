"""The RP2040's UART and I2C blocks, after its datasheet. rp2040py's own take no time on the wire."""

from collections import deque
from collections.abc import Callable
from typing import Any

from rp2040py.peripherals.peripheral import BasePeripheral

from evencell.sim.mcu.i2c import BYTE_BITS
from evencell.sim.mcu.rp2 import CLOCK_HZ
from evencell.sim.parts.tesla import BYTE_US
from evencell.targets.emulator.i2c_line import I2cLine

_USB_CLOCK_HZ = 48_000_000

_DR, _FR, _IBRD, _FBRD, _LCR_H, _IMSC, _RIS, _MIS, _ICR = 0x00, 0x18, 0x24, 0x28, 0x2C, 0x38, 0x3C, 0x40, 0x44
_BUSY, _RXFE, _TXFF, _TXFE = 1 << 3, 1 << 4, 1 << 5, 1 << 7
_RX, _TX, _RX_TIMEOUT = 1 << 4, 1 << 5, 1 << 6  # interrupts
_FORMAT, _EIGHT_BITS_NO_PARITY = 0x62, 0x60  # in LCR_H
_FIFO_BYTES, _FIFO_TRIGGER = 32, 4  # as MicroPython sets it
_QUIET_BITS = 32  # before the receive time-out
_POLL_GAP_NS, _POLLS = 4000, 3  # so many reads of FR, this close together, are a wait

_TAR, _DATA_CMD, _HIGH_COUNT, _LOW_COUNT, _RAW_INTR_STAT = 0x04, 0x10, 0x1C, 0x20, 0x34
_CLR_TX_ABRT, _CLR_STOP_DET, _RXFLR, _TX_ABRT_SOURCE = 0x54, 0x60, 0x78, 0x80
_READ, _STOP, _RESTART = 1 << 8, 1 << 9, 1 << 10  # in DATA_CMD
_TX_EMPTY, _TX_ABRT, _STOP_DET = 1 << 4, 1 << 6, 1 << 9
_CLEARED_BY = {_CLR_TX_ABRT: _TX_ABRT, _CLR_STOP_DET: _STOP_DET}


def peripheral_hz(rp2040: Any) -> int:
    """rp2040py ignores clk_peri's source."""
    return _USB_CLOCK_HZ if rp2040.clocks.peri_ctrl >> 5 & 7 == 2 else CLOCK_HZ


class Uart(BasePeripheral):
    """`far_end` is as the Tesla ring's `hear`."""

    def __init__(self, rp2040: Any, irq: int, far_end: Callable[[bytes, float], tuple[float, bytes]]) -> None:
        super().__init__(rp2040, "UART")
        self.skipped_us = 0.0  # that the CPU spent waiting for it, without being emulated
        self._clock, self._irq, self._far_end = rp2040.clock, irq, far_end
        self._sent, self._arrived, self._quiet = map(
            self._clock.create_alarm, (self._pass_on, self._receive, self._time_out)
        )
        self._registers: dict[int, int] = {}
        self._leaving, self._coming, self._fifo = bytearray(), deque[int](), deque[int]()
        self._sent_ns = self._arrival_ns = self._polled_ns = 0.0
        self._raised = self._polls = 0

    def reset(self) -> None:
        for alarm in self._sent, self._arrived, self._quiet:
            alarm.cancel()
        for state in self._registers, self._leaving, self._coming, self._fifo:
            state.clear()
        self._set_raised(0)

    @property
    def _baud(self) -> float:
        return 4 * peripheral_hz(self.rp2040) / (64 * self._registers[_IBRD] + self._registers[_FBRD])

    def read_uint32(self, offset: int) -> int:
        fifo = self._fifo
        if offset == _DR:
            byte = fifo.popleft() if fifo else 0
            self._set_raised(self._raised & ~(_RX * (len(fifo) < _FIFO_TRIGGER) | _RX_TIMEOUT * (not fifo)))
            return byte
        if offset == _FR:
            self._skip_polling()
            waiting = len(self._leaving)
            return _RXFE * (not fifo) | (_BUSY if waiting else _TXFE) | _TXFF * (waiting > _FIFO_BYTES)
        if offset in (_RIS, _MIS):
            return self._raised & (self._registers.get(_IMSC, 0) if offset == _MIS else self._raised)
        return self._registers.get(offset, 0)

    def write_uint32(self, offset: int, value: int) -> None:
        if offset == _DR:
            now_ns = self._clock.nanos
            self._sent_ns = (self._sent_ns if self._leaving else now_ns) + 10e9 / self._baud
            self._leaving.append(value & 0xFF)
            self._sent.schedule(self._sent_ns - now_ns)
        elif offset == _ICR:
            self._set_raised(self._raised & ~self.raw_write_value)
        else:
            self._registers[offset] = value
            self._set_raised(self._raised)

    def _set_raised(self, raised: int) -> None:
        self._raised = raised
        self.rp2040.set_interrupt(self._irq, bool(raised & self._registers.get(_IMSC, 0)))

    def _pass_on(self) -> None:
        data = bytes(self._leaving)
        self._leaving.clear()
        self._set_raised(self._raised | _TX * (len(data) > _FIFO_TRIGGER))
        if self._registers[_LCR_H] & _FORMAT == _EIGHT_BITS_NO_PARITY:
            first_us, answer = self._far_end(data, self._baud)
            if answer:
                self._coming.extend(answer)
                self._expect(1000 * first_us)

    def _expect(self, due_ns: float) -> None:
        self._arrival_ns = due_ns
        self._arrived.schedule(max(due_ns - self._clock.nanos, 0))

    def _receive(self) -> None:
        byte = self._coming.popleft()
        if len(self._fifo) < _FIFO_BYTES:
            self._fifo.append(byte)
        self._set_raised(self._raised | _RX * (len(self._fifo) >= _FIFO_TRIGGER))
        self._quiet.schedule(_QUIET_BITS * 1e9 / self._baud)
        if self._coming:
            self._expect(self._arrival_ns + 1000 * BYTE_US)

    def _time_out(self) -> None:
        self._set_raised(self._raised | _RX_TIMEOUT * bool(self._fifo))

    def _skip_polling(self) -> None:
        clock = self._clock
        waits = not self._fifo and clock.nanos - self._polled_ns < _POLL_GAP_NS
        self._polls = self._polls + 1 if waits else 0
        if self._polls >= _POLLS and (self._leaving or self._coming):
            left_ns = max((self._arrival_ns if self._coming else self._sent_ns) - clock.nanos, 0)
            self.skipped_us += left_ns / 1000
            clock.tick(left_ns)
        self._polled_ns = clock.nanos


class I2c(BasePeripheral):
    """The SDK gives one command and polls until that is done, so here the write takes the command's time."""

    def __init__(self, rp2040: Any) -> None:
        super().__init__(rp2040, "I2C")
        self.line = I2cLine()
        self.skipped_us = 0.0
        self.reset()

    def reset(self) -> None:
        self._registers: dict[int, int] = {}
        self._fifo: deque[int] = deque()
        self._direction: int | None = None  # of the transfer that is under way
        self._raised = _TX_EMPTY

    def read_uint32(self, offset: int) -> int:
        if offset == _DATA_CMD:
            return self._fifo.popleft() if self._fifo else 0
        if offset in _CLEARED_BY:
            before, self._raised = self._raised, self._raised & ~_CLEARED_BY[offset]
            return int(before != self._raised)
        if offset == _TX_ABRT_SOURCE:  # bit 0: nobody has the address
            return int(bool(self._raised & _TX_ABRT))
        if offset == _RXFLR:
            return len(self._fifo)
        return self._raised if offset == _RAW_INTR_STAT else self._registers.get(offset, 0)

    def write_uint32(self, offset: int, value: int) -> None:
        if offset != _DATA_CMD:
            self._registers[offset] = value
            return
        if value & _RESTART or self._direction != value & _READ:
            self._direction = value & _READ
            self._clock_out(1 + BYTE_BITS)
            if not self.line.start(self._registers[_TAR], bool(value & _READ)):
                self._raised |= _TX_ABRT
                return self._stop()
        self._clock_out(BYTE_BITS)
        if value & _READ:
            self._fifo.append(self.line.read())
        else:
            self.line.write(value & 0xFF)
        if value & _STOP:
            self._stop()

    def _stop(self) -> None:
        self._clock_out(1)
        self.line.stop()
        self._direction = None
        self._raised |= _STOP_DET

    def _clock_out(self, bits: int) -> None:
        us = bits * (self._registers[_HIGH_COUNT] + self._registers[_LOW_COUNT]) * 1e6 / CLOCK_HZ
        self.skipped_us += us
        self.rp2040.clock.tick(1000 * us)
