"""The core's own peripherals: the interrupt controller, SysTick and the cycle counter."""

import math
from collections.abc import Callable
from typing import ClassVar

from evencell.targets.emulator.stm32.bus import Bus, Peripheral
from evencell.targets.emulator.stm32.cpu import Cpu

_TICK_CTRL, _TICK_LOAD, _TICK_VAL = 0x010, 0x014, 0x018
_ISER, _ICER, _ISPR, _ICPR, _IABR, _IPR = 0x100, 0x180, 0x200, 0x280, 0x300, 0x400
_CPUID, _ICSR, _VTOR, _AIRCR, _SCR, _SHPR, _STIR = 0xD00, 0xD04, 0xD08, 0xD0C, 0xD10, 0xD14, 0xF00
_TICK_RUNNING = 0b11  # ENABLE and TICKINT
_COUNTFLAG, _PENDSTSET, _PENDSVSET, _SYSRESETREQ, _SLEEPDEEP = 1 << 16, 1 << 26, 1 << 28, 1 << 2, 1 << 2
_PENDSV, _SYSTICK, _FIRST_IRQ = 14, 15, 16  # exception numbers
_FLASH_START = 0x0800_0000
_HSI_HZ = 16_000_000
_CYCCNT = 0x04

# Unicorn does not say when a mask is lifted. Most are brief, so look after each instruction, then less often.
_SINGLE_STEPS, _LONGEST_LOOK = 64, 1680  # cycles

# A guest that keeps reading SysTick is waiting, so time may jump by a small share of the wait so far.
_POLL_GAP, _SKIPPED_SHARE, _LONGEST_SKIP_US = 168, 1 / 32, 50  # the gap is in cycles


class Nvic(Peripheral):
    AT_RESET: ClassVar = {_CPUID: 0x410F_C241, _VTOR: _FLASH_START}
    SIZE = 0x1000

    def __init__(self, cpu: Cpu, bus: Bus, request_reset: Callable[[str], None]) -> None:
        super().__init__()
        self.pending: set[int] = set()
        self.next_edge: Callable[[], float] = lambda: math.inf  # of an input that a guest may be timing
        self._cpu, self._bus, self._request_reset = cpu, bus, request_reset
        self._enabled: set[int] = set()
        self._active: list[int] = []
        self._lines: dict[Peripheral | int, int] = {}  # the exception that each raised line asks for
        self._looks = 0
        self._tick_zero = self._wraps_seen = 0
        self._polled = self._polling_since = 0

    def reset(self) -> None:
        super().reset()
        for state in self.pending, self._active, self._lines:
            state.clear()
        self._enabled = {_PENDSV, _SYSTICK}

    def line(self, source: Peripheral | int, irq: int, raised: object) -> None:
        """A line that is still raised when its handler returns asks again."""
        if not raised:
            self._lines.pop(source, None)
        elif source not in self._lines:
            self._lines[source] = _FIRST_IRQ + irq
            if _FIRST_IRQ + irq not in self._active:
                self._pend(_FIRST_IRQ + irq)

    def deliver(self) -> float:
        """Start the most urgent handler that may run. Returns the cycles until it is worth trying again."""
        cpu, ready = self._cpu, self.pending & self._enabled
        if not ready:
            return math.inf
        priority, exception = min([(self._priority(number), number) for number in ready])
        if self._active and priority >= self._priority(self._active[-1]):
            return math.inf
        if 0 < cpu.base_priority <= priority:
            return _LONGEST_LOOK
        if cpu.interrupts_off:
            cpu.asleep = False
            self._looks += 1
            return 1 if self._looks < _SINGLE_STEPS else min(self._looks, _LONGEST_LOOK)
        self._looks = 0
        self.pending.remove(exception)
        self._active.append(exception)
        vector = self._bus.memory(self.registers[_VTOR] + 4 * exception, 4)
        cpu.call_handler(int.from_bytes(vector, "little"))
        return math.inf

    def handler_returned(self) -> None:
        exception = self._active.pop()
        if exception in self._lines.values():
            self.pending.add(exception)

    def read(self, offset: int) -> int:
        if offset == _TICK_CTRL:
            wraps = (self._cpu.now - self._tick_zero) // self._tick_period
            wrapped, self._wraps_seen = wraps != self._wraps_seen, wraps
            return self.registers[offset] | _COUNTFLAG * wrapped
        if offset == _TICK_VAL:
            self._skip_polling()
            return self.registers[_TICK_LOAD] - (self._cpu.now - self._tick_zero) % self._tick_period
        if offset == _ICSR:
            return _PENDSTSET * (_SYSTICK in self.pending) | _PENDSVSET * (_PENDSV in self.pending)
        if _ISER <= offset < _IABR:
            members = self._enabled if offset < _ISPR else self.pending
            return sum(1 << bit for bit, number in enumerate(_exceptions(offset)) if number in members)
        return self.registers[offset]

    def write(self, offset: int, value: int) -> None:
        if _ISER <= offset < _IABR:
            chosen = {number for bit, number in enumerate(_exceptions(offset)) if value >> bit & 1}
            members = self._enabled if offset < _ISPR else self.pending
            clears = _ICER <= offset < _ISPR or offset >= _ICPR
            (members.difference_update if clears else members.update)(chosen)
            self._cpu.end_slice()
        elif offset == _STIR:
            self._pend(_FIRST_IRQ + value)
        elif offset == _ICSR:
            if value & _PENDSVSET:
                self._pend(_PENDSV)
        elif offset == _AIRCR and value & _SYSRESETREQ:
            self._request_reset("software")
        elif offset == _SCR and value & _SLEEPDEEP:
            raise NotImplementedError("stop and standby modes")
        elif offset == _TICK_LOAD and 1000 * (value + 1) not in (_HSI_HZ, self._cpu.hz):
            raise NotImplementedError(
                f"a clock of {(value + 1) / 1000:g} MHz, or any but {self._cpu.cycles_per_us}"
            )
        else:
            self.registers[offset] = value
            if offset == _TICK_VAL:
                self._tick_zero, self._wraps_seen = self._cpu.now, 0
            if offset in (_TICK_CTRL, _TICK_VAL):
                self._schedule_tick()

    def _pend(self, exception: int) -> None:
        self.pending.add(exception)
        self._cpu.end_slice()

    def _priority(self, exception: int) -> int:
        at = _IPR + exception - _FIRST_IRQ if exception >= _FIRST_IRQ else _SHPR + exception
        return self.registers[at & ~3] >> 8 * (at & 3) & 0xF0

    @property
    def _tick_period(self) -> int:
        return self.registers[_TICK_LOAD] + 1

    def _schedule_tick(self) -> None:
        if self.registers[_TICK_CTRL] & _TICK_RUNNING == _TICK_RUNNING:
            now, period = self._cpu.now, self._tick_period
            self._cpu.at(now + period - (now - self._tick_zero) % period, self._tick)
        else:
            self._cpu.cancel(self._tick)

    def _tick(self) -> None:
        self.pending.add(_SYSTICK)
        self._schedule_tick()

    def _skip_polling(self) -> None:
        cpu = self._cpu
        now = cpu.now
        if now - self._polled > _POLL_GAP:
            self._polling_since = now
        skip = min((now - self._polling_since) * _SKIPPED_SHARE, _LONGEST_SKIP_US * cpu.cycles_per_us)
        if skip > _POLL_GAP / 4:
            edge = self.next_edge()
            cpu.skip_to(min(now + skip, edge))
            if cpu.now + _POLL_GAP >= edge:  # the guest will read the time of this edge next
                self._polling_since = cpu.now
        self._polled = cpu.now


def _exceptions(offset: int) -> range:
    """Those that the bits of one of the set and clear registers stand for."""
    first = _FIRST_IRQ + 8 * (offset % (_ICER - _ISER))
    return range(first, first + 32)


class CycleCounter(Peripheral):
    """DWT, for `time.ticks_cpu`."""

    def __init__(self, cpu: Cpu) -> None:
        super().__init__()
        self._cpu = cpu

    def read(self, offset: int) -> int:
        return self.registers[offset] + (self._cpu.now if offset == _CYCCNT else 0) & 0xFFFF_FFFF

    def write(self, offset: int, value: int) -> None:
        self.registers[offset] = value - (self._cpu.now if offset == _CYCCNT else 0)
