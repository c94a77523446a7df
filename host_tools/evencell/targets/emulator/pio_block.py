"""PIO0's registers, in front of the simulator's model of a state machine.

rp2040py's own PIO is exact but slow, and hardly advances while the CPU sleeps.
"""

from collections.abc import Callable
from typing import Any

from rp2040py.peripherals.peripheral import BasePeripheral

from evencell.sim.clock import Clock
from evencell.sim.mcu import pio
from evencell.sim.mcu.rp2 import StateMachine
from evencell.sim.signals import Signal

_CTRL, _FSTAT, _FLEVEL, _TXF0, _RXF0, _INSTR_MEM0, _SM0, _SM_END = 0, 4, 0xC, 0x10, 0x20, 0x48, 0xC8, 0x128
_SM_STRIDE, _CLKDIV, _EXECCTRL, _SHIFTCTRL, _INSTR, _PINCTRL = 0x18, 0, 0x04, 0x08, 0x10, 0x14
_JOIN_BITS = 3 << 30
_SET_PINS, _SET_PINDIRS = 0xE000, 0xE080


class _Machine(StateMachine):
    def empty_fifos(self) -> None:
        self._fifo, self._pushed = (), 0
        self.history.clear()

    def get(self) -> int:
        self._pushed = max(self._pushed - 1, 0)
        return 0


class PioBlock(BasePeripheral):
    """`clock`, `alarm`, `pin`, `refresh` and `new_timebase` are what a StateMachine asks of its chip."""

    def __init__(
        self,
        rp2040: Any,
        clock: Clock,
        sync: Callable[[], None],
        reader: Callable[[int], Callable[[], int]],
        changed: Callable[[], None],
    ) -> None:
        super().__init__(rp2040, "PIO0")
        self.clock, self.alarm, self.pin = clock, clock.alarm, reader
        self._sync, self._changed = sync, changed
        chip: Any = self
        self.machines = [_Machine(chip) for _ in range(4)]
        self._registers: dict[int, int] = {}
        self._owners: dict[int, _Machine] = {}  # by pin
        self._outputs: set[int] = set()
        self._timebase = 0

    def refresh(self, _pins: object) -> None:
        self._changed()

    def new_timebase(self) -> int:
        self._timebase = self._timebase + 1 if any(sm.enabled for sm in self.machines) else 0
        return self._timebase

    def signal(self, pin: int) -> Signal:
        return self._owners[pin].signal(pin) if pin in self._outputs and pin in self._owners else 0

    def inputs_changed(self) -> None:
        for sm in self.machines:
            sm.inputs_changed()

    def reset(self) -> None:
        self._registers.clear()
        self._outputs.clear()
        for sm in self.machines:
            sm.active(0)
            sm.empty_fifos()

    def read_uint32(self, offset: int) -> int:
        self._sync()
        machines = list(enumerate(self.machines))
        if offset == _CTRL:
            return sum(sm.enabled << i for i, sm in machines)
        if offset == _FSTAT:
            return sum(
                ((not sm.rx_fifo()) << 8 | (sm.tx_fifo() == 4) << 16 | (not sm.tx_fifo()) << 24) << i
                for i, sm in machines
            )
        if offset == _FLEVEL:
            return sum((sm.rx_fifo() << 4 | sm.tx_fifo()) << 8 * i for i, sm in machines)
        if _RXF0 <= offset < _RXF0 + 16:
            return self.machines[(offset - _RXF0) // 4].get()
        return self._registers.get(offset, 0)

    def write_uint32(self, offset: int, value: int) -> None:
        self._sync()
        value &= 0xFFFF_FFFF
        before, self._registers[offset] = self._registers.get(offset, 0), value
        if offset == _CTRL:
            self._enable(value)
        elif _TXF0 <= offset < _RXF0:
            sm = self.machines[(offset - _TXF0) // 4]
            if sm.tx_fifo() < 4:
                sm.put(value)
        elif _SM0 <= offset < _SM_END:
            number, register = divmod(offset - _SM0, _SM_STRIDE)
            if register == _INSTR:
                self._execute(number, value & 0xFFFF)
            elif register == _SHIFTCTRL and (before ^ value) & _JOIN_BITS:
                self.machines[number].empty_fifos()

    def _register(self, number: int, register: int) -> int:
        return self._registers.get(_SM0 + _SM_STRIDE * number + register, 0)

    def _setup(self, number: int) -> pio.Setup:
        control, pins = self._register(number, _EXECCTRL), self._register(number, _PINCTRL)
        return pio.Setup(
            words=tuple(self._registers.get(_INSTR_MEM0 + 4 * i, 0) & 0xFFFF for i in range(32)),
            wrap_bottom=control >> 7 & 31,
            wrap_top=control >> 12 & 31,
            set_pin=pins >> 5 & 31 if pins >> 26 & 7 else None,
            out_pin=pins & 31 if pins >> 20 & 63 else None,
            jmp_pin=control >> 24 & 31,
        )

    def _execute(self, number: int, word: int) -> None:
        sm = self.machines[number]
        sm.setup = self._setup(number)
        pin = sm.setup.set_pin
        if pin is not None and word & 0xE0E0 == _SET_PINDIRS:
            (self._outputs.add if word & 1 else self._outputs.discard)(pin)
        elif pin is not None and word & 0xE0E0 == _SET_PINS:
            self._owners[pin] = sm
        sm.exec(word)
        self._changed()

    def _enable(self, control: int) -> None:
        timebase = self.new_timebase()
        for number, sm in enumerate(self.machines):
            if sm.enabled and not control >> number & 1:
                sm.active(0)
            elif control >> number & 1 and not sm.enabled:
                self._check_modelled(number)
                sm.setup = self._setup(number)
                self._owners |= {pin: sm for pin in (sm.setup.set_pin, sm.setup.out_pin) if pin is not None}
                sm.enable(timebase)
        self._changed()

    def _check_modelled(self, number: int) -> None:
        pins = self._register(number, _PINCTRL)
        many_pins = pins >> 29 or pins >> 26 & 7 > 1 or pins >> 20 & 63 > 1
        if many_pins or self._register(number, _CLKDIV) != 1 << 16 or self._register(number, _SHIFTCTRL):
            raise NotImplementedError("PIO with side-set, pin groups, a divided clock or other shifting")
