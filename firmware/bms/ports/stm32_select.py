"""STM32F4: more gates than TIM8 has outputs, through address decoders (docs/wiring.md).

Each bank of gates has a decoder that CH1 enables and, if the circuit has a second phase, one that CH1N
enables. A gate in no bank is on CH2. Addresses change only while the timer's outputs are low.
"""

from micropython import const

from bms import ports
from bms.ports import stm32_timer

_CH1 = const(0x01)  # in TIM8's CCER
_CH1N = const(0x04)
_CH2 = const(0x10)


class Stage(stm32_timer.Stage):
    """spec[2] is the banks, each (gates, first phase's address pins, second phase's address pins)."""

    def __init__(self, index: int, spec: tuple, trip: str) -> None:
        super().__init__(index, spec, trip)
        self._banks = [
            (bank[0], [[ports.pin(name) for name in side] for side in bank[1:]]) for bank in spec[2]
        ]
        self._steady = 0

    def start(self, wave: tuple) -> None:
        _, _, _, first, second, held = wave
        for gates, sides in self._banks:
            for chosen, lines in (held or first, sides[0]), (second, sides[1]):
                for gate in chosen:
                    if gate in gates:
                        for bit, line in enumerate(lines):
                            line(gates.index(gate) >> bit & 1)
        self._steady = len(held)
        self._run(wave, _CH1 | (_CH2 if held else _CH1N if second else 0), self._steady)

    def stop(self) -> None:
        self._finish_period(self._steady)
        super().stop()
        for _, sides in self._banks:
            for line in sides[0] + sides[1]:
                line(0)
