"""The wires between a board's pins and the plant, gate decoders included, as docs/wiring.md draws them."""

import functools
from collections.abc import Callable
from typing import Any

from evencell.config.boardfile import PinId
from evencell.config.configuration import Configuration
from evencell.sim import signals
from evencell.sim.pack.plant import Plant
from evencell.sim.signals import Signal

_RESET_PERIODS = 0.25  # body diodes undo a bridge's peak flux in at most the time that it took to build


class Harness:
    """A microcontroller reports its pins to `drive`. Every output has a pull-down, so floating is 0."""

    def __init__(self, configuration: Configuration, plant: Plant) -> None:
        wiring = configuration.wiring
        self.plant = plant
        self.pins = wiring.pins
        self.roles = {pin: role for role, pin in wiring.pins.items() if role != "spi"}
        self.signals: dict[PinId, Signal] = dict.fromkeys(wiring.outputs, 0)
        self._stages = [
            (stage.gates, spec) for stage, spec in zip(configuration.stages, wiring.stages, strict=True)
        ]
        self._patterns: dict[tuple[Signal, ...], tuple[signals.Pattern, ...]] = {}
        self._carried = [signals.pattern((), ())] * len(self._stages)  # by each stage's pins
        self._shown = self._carried.copy()  # to the plant
        self._at_rest_us = [0.0] * len(self._stages)  # when each core's flux will have gone
        self._gate_pins = [pin for pin in wiring.outputs if pin not in self.roles]
        self._update_gates()

    def drive(self, changes: dict[PinId, Signal]) -> None:
        """Pins that change in the same instant."""
        gates = False
        for pin, signal in changes.items():
            if self.signals.get(pin, signal) != signal:
                self.signals[pin] = signal
                if pin in self.roles:
                    self.plant.set_output(self.roles[pin], int(signal != 0))
                else:
                    gates = True
        if gates:
            self._update_gates()

    def release(self) -> None:
        """The microcontroller is in reset or unpowered."""
        self.drive(dict.fromkeys(self.signals, 0))
        self.plant.stack.select(False)

    def reader(self, pin: PinId) -> Callable[[], int]:
        role = self.roles.get(pin)
        if role == "drdy":
            return self.plant.stack.ready
        return functools.partial(self.plant.level, role) if role else int

    def _update_gates(self) -> None:
        key = tuple([self.signals[pin] for pin in self._gate_pins])
        patterns = self._patterns.get(key)
        if patterns is None:
            if len(self._patterns) > 4096:
                self._patterns.clear()
            patterns = tuple(
                signals.pattern(gates, self._gates(len(gates), spec)) for gates, spec in self._stages
            )
            self._patterns[key] = patterns
        now_us = self.plant.clock.now_us
        for i, (before, pattern) in enumerate(zip(self._carried, patterns, strict=True)):
            if pattern != before:
                if before.period_s:
                    self._at_rest_us[i] = now_us + _RESET_PERIODS * before.period_s * 1e6
                too_soon = pattern.period_s and now_us < self._at_rest_us[i]
                self._carried[i] = pattern
                self._shown[i] = pattern._replace(from_rest=False) if too_soon else pattern
        self.plant.set_gates(tuple(self._shown))

    def _gates(self, count: int, spec: tuple[Any, ...]) -> tuple[Signal, ...]:
        outputs = [self.signals[pin] for pin in spec[1] if pin is not None]
        if spec[0] != "stm32_select":
            return tuple(outputs)
        banked = {gate for bank in spec[2] for gate in bank[0]}
        gates: list[Signal] = [0 if gate in banked else outputs[2] for gate in range(count)]
        for members, *sides in spec[2]:
            for lines, pulse in zip(sides, outputs, strict=False):
                address = sum(1 << bit for bit, line in enumerate(lines) if self.signals[line])
                if address < len(members):
                    gates[members[address]] = signals.either(gates[members[address]], pulse)
        return tuple(gates)
