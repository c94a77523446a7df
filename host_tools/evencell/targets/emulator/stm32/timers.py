"""Timers that count up, with their update interrupt and DMA request; TIM8's outputs, trigger and break."""

from collections.abc import Callable

from evencell.sim.mcu.tim8 import (
    ARR,
    BDTR,
    BREAK,
    BREAK_PIN,
    CEN,
    CNT,
    CR1,
    DIER,
    EGR,
    MOE,
    PSC,
    SR,
    TIM8_FUNCTION,
    TIM8_PINS,
    UDE,
    UPDATE,
    Tim8Outputs,
    breaks,
    trigger_output,
    triggers_on_update,
)
from evencell.sim.signals import Signal
from evencell.targets.emulator.stm32.bus import Gate, Peripheral
from evencell.targets.emulator.stm32.cpu import Cpu
from evencell.targets.emulator.stm32.gpio import Pins
from evencell.targets.emulator.stm32.nvic import Nvic

_URS, _NOT_UP = 1 << 2, 0b111 << 4  # in CR1; the last is DIR and CMS


class Timer(Peripheral):
    """The counter is worked out when it is asked for. Only an update that someone hears of is an alarm."""

    def __init__(self, cpu: Cpu, nvic: Nvic, gate: Gate, irq: int, bits: int = 16) -> None:
        super().__init__()
        self.request_dma: Callable[[], None] = lambda: None
        self.on_trigger: Callable[[bool], None] = lambda _: None  # TRGO's level, as it may change
        self._cpu, self._nvic, self._irq = cpu, nvic, irq
        self._divider = gate.divider // 2  # a timer runs at twice its bus's clock
        self._top = (1 << bits) - 1
        self._prescaler = 0  # as the last update loaded it
        self._counted_to = 0  # the cycle at which CNT held

    def reset(self) -> None:
        super().reset()
        self.registers[ARR] = self._top
        self._prescaler = 0
        self._schedule()

    def read(self, offset: int) -> int:
        self._count()
        return self.registers[offset]

    def write(self, offset: int, value: int) -> None:
        self._count()
        registers = self.registers
        if offset == SR:
            registers[SR] &= value
        elif offset != EGR:
            registers[offset] = value & (self._top if offset in (CNT, ARR) else 0xFFFF)
        elif value & UPDATE:
            registers[CNT], self._counted_to = 0, self._cpu.now
            self._prescaler = registers[PSC]
            if not registers[CR1] & _URS:
                self._update()
        self._schedule()
        self.on_trigger(trigger_output(registers.__getitem__))

    @property
    def _counting(self) -> bool:
        return bool(self.registers[CR1] & CEN)

    @property
    def _step(self) -> int:
        return (self._prescaler + 1) * self._divider

    def _count(self) -> None:
        registers, now = self.registers, self._cpu.now
        if not self._counting:
            self._counted_to = now
            return
        steps = (now - self._counted_to) // self._step
        self._counted_to += steps * self._step
        wraps, registers[CNT] = divmod(registers[CNT] + steps, registers[ARR] + 1)
        if wraps:
            self._prescaler = registers[PSC]
            self._update()

    def _update(self) -> None:
        self.registers[SR] |= UPDATE
        if self.registers[DIER] & UDE:
            self.request_dma()
        for level in (True, False) if triggers_on_update(self.registers.__getitem__) else ():
            self.on_trigger(level)

    def _schedule(self) -> None:
        registers = self.registers
        self._nvic.line(self, self._irq, registers[SR] & registers[DIER] & UPDATE)
        is_heard = registers[DIER] & (UPDATE | UDE) or triggers_on_update(registers.__getitem__)
        if not (self._counting and is_heard):
            self._cpu.cancel(self._overflow)
        elif registers[CR1] & _NOT_UP:
            raise NotImplementedError("updates from a timer that does not count up")
        else:
            steps = max(registers[ARR] + 1 - registers[CNT], 1)
            self._cpu.at(self._counted_to + steps * self._step, self._overflow)

    def _overflow(self) -> None:
        self._count()
        self._schedule()


class Tim8(Timer):
    """Its waveforms are the simulator's, decoded from the registers."""

    def __init__(self, cpu: Cpu, nvic: Nvic, gate: Gate, irq: int, pins: Pins) -> None:
        super().__init__(cpu, nvic, gate, irq)
        self._pins = pins
        self._outputs = Tim8Outputs(self.registers, hz=cpu.hz)

    @property
    def _counting(self) -> bool:
        return self._outputs.counting

    def trigger(self, level: bool) -> None:
        """From TIM1."""
        self._count()
        self._outputs.trigger(level, self.inputs_changed)

    def signal(self, pin: str, before: Signal = 0) -> Signal:
        if self._pins.function(pin) != TIM8_FUNCTION:
            return 0
        return self._outputs.signal(pin, self._prescaler, before)

    def read(self, offset: int) -> int:
        self._pins.sync()
        return super().read(offset)

    def write(self, offset: int, value: int) -> None:
        self._pins.sync()
        super().write(offset, value)
        self._outputs.written()
        if offset == EGR and value & BREAK:
            self._break()
        self.inputs_changed()

    def inputs_changed(self) -> None:
        connected = self._pins.function(BREAK_PIN) == TIM8_FUNCTION
        if connected and breaks(self.registers[BDTR], self._pins.level(BREAK_PIN)):
            self._break()
        self._pins.on_change(TIM8_PINS)

    def _break(self) -> None:
        self.registers[BDTR] &= ~MOE
        self.registers[SR] |= BREAK
