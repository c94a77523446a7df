"""Replays what the firmware gave its state machines on rp2040py's PIO block, cycle by cycle."""

from collections.abc import Sequence
from typing import Any

from rp2040py.rp2040 import RP2040

from evencell.sim.mcu.rp2 import StateMachine

_CTRL, _TXF0, _INSTR_MEM0, _SM0 = 0x000, 0x010, 0x048, 0x0C8
_SM_STRIDE, _EXECCTRL, _SHIFTCTRL, _INSTR, _PINCTRL = 0x18, 0x04, 0x08, 0x10, 0x14

Edge = tuple[int, int]  # the cycle, and every pin's level from then on


class PioBlock:
    def __init__(self, machines: Sequence[StateMachine]) -> None:
        self.chip: Any = RP2040()
        self.cycle = 0
        self._pio = pio = self.chip.pio[0]
        self._enabled = [number for number, sm in enumerate(machines) if sm.enabled]
        for number in self._enabled:
            setup, base = machines[number].setup, _SM0 + _SM_STRIDE * number
            for address, word in enumerate(setup.words):
                pio.write_uint32(_INSTR_MEM0 + 4 * address, word)
            pins = 0 if setup.set_pin is None else 1 << 26 | setup.set_pin << 5
            pins |= 0 if setup.out_pin is None else 1 << 20 | setup.out_pin
            pio.write_uint32(base + _PINCTRL, pins)
            pio.write_uint32(base + _SHIFTCTRL, 0)
            pio.write_uint32(
                base + _EXECCTRL, (setup.jmp_pin or 0) << 24 | setup.wrap_top << 12 | setup.wrap_bottom << 7
            )
            for action, word in machines[number].history:
                pio.write_uint32(_TXF0 + 4 * number if action == "put" else base + _INSTR, word)
        pio.stopped = False  # or it would start a task of its own
        pio.write_uint32(_CTRL, sum(1 << number for number in self._enabled))
        pio.advance(0)  # cycle 0's instruction, which would else run late and shorten the first pulse

    @property
    def levels(self) -> int:
        return self._pio.pin_values

    def put(self, word: int) -> None:
        for number in self._enabled:
            self._pio.write_uint32(_TXF0 + 4 * number, word)

    def run(self, cycles: int) -> list[Edge]:
        pio = self._pio
        edges = [(self.cycle, pio.pin_values)]
        for self.cycle in range(self.cycle + 1, self.cycle + cycles + 1):  # noqa: B020
            pio.advance(1)
            if pio.pin_values != edges[-1][1]:
                edges.append((self.cycle, pio.pin_values))
        return edges
