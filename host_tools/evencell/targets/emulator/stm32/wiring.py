"""Connects the STM32's buses, ADC, TIM8 and pins to a harness. The plant's clock follows the chip's."""

import functools
import math
import random
from collections.abc import Callable, Iterable
from typing import Any

from evencell.config.wiring import PinId
from evencell.sim.harness import Harness
from evencell.sim.mcu.bxcan import BxCan
from evencell.sim.mcu.stm32 import Stm32
from evencell.sim.parts.ina228 import Ina228
from evencell.sim.signals import Signal
from evencell.targets.emulator.base import INPUT_ROLES, adc_code
from evencell.targets.emulator.stm32.chip import Stm32Chip
from evencell.targets.emulator.stm32.gpio import ALTERNATE, ANALOG


class Stm32Wiring:
    def __init__(self, chip: Stm32Chip, harness: Harness, seed: int) -> None:
        self.ever_high: set[PinId] = set()  # outputs that have been high or pulsed
        self.spi: Any = None  # the monitors'
        self._chip, self._pins, self._harness, self._plant = chip, chip.pins, harness, harness.plant
        self._noise = random.Random(seed)
        self._listeners: dict[str, list[Callable[[int], None]]] = {}
        self._heard: dict[str, int] = {}
        self._syncing = False

        for pin, role in harness.roles.items():
            if role in INPUT_ROLES:
                chip.pins.connect(str(pin), harness.reader(pin))
        for pin in harness.signals:
            chip.pins.connect(str(pin), lambda: 0)  # its pull-down beats the chip's pull-up
        chip.pins.sync, chip.pins.on_change = self.sync, self._pins_changed
        chip.adc.sample = self._sample
        self._add_buses(harness.pins)
        if "zero_cross" in harness.pins:
            chip.nvic.next_edge = self._next_zero_crossing

    def sync(self) -> None:
        """Bring the plant up to the chip's time. What its alarms do meanwhile happens at their own time."""
        if not self._syncing:
            self._syncing = True
            try:
                self._plant.clock.advance(int(self._chip.now_us) - self._plant.clock.now_us)
            finally:
                self._syncing = False

    def reset(self) -> None:
        self._harness.release()
        self._pins_changed(self._listeners)

    def inputs_changed(self) -> None:
        self._chip.tim8.inputs_changed()

    def connect(self, pin: PinId, level: Callable[[], int]) -> None:
        self._pins.connect(str(pin), level)

    def listen(self, pin: PinId, listener: Callable[[int], None]) -> None:
        self._listeners.setdefault(str(pin), []).append(listener)
        self._heard[str(pin)] = self._pins.driven(str(pin)) or 0

    def _add_buses(self, pins: dict[str, Any]) -> None:
        chip = self._chip
        if "spi" in pins:
            self.spi = chip.spis[pins["spi"]]
            self.spi.exchange = self._exchange
        if "uart" in pins:
            chip.uarts[pins["uart"]].ring = self._go_round
            let_go = self._harness.reader(pins["fault"])
            self.connect(pins["fault"], lambda: chip.pins.pulled_up(pins["fault"]) and let_go())
        if "i2c" in pins:
            chip.i2cs[pins["i2c"]].line.device = self._shunt
        for number, can in chip.cans.items():
            can.controller = functools.partial(self._can, number)

    def _reaches(self, *roles: str) -> bool:
        """Whether a peripheral has these pins."""
        self.sync()
        return all(self._pins.mode(str(self._harness.pins[role])) == ALTERNATE for role in roles)

    def _go_round(self, data: bytes, baud: float) -> tuple[float, bytes]:
        ring = self._harness.ring
        return ring.hear(data, baud) if ring and self._reaches("tx", "rx") else (0, b"")

    def _shunt(self) -> Ina228 | None:
        return self._plant.shunt if self._reaches("scl", "sda") else None

    def _can(self, number: int) -> BxCan:
        self.sync()
        return self._harness.bxcan(
            number, self._harness.joins(can=number) and self._reaches("can_tx", "can_rx")
        )

    def _signal(self, pin: str) -> Signal:
        return self._pins.driven(pin) or self._chip.tim8.signal(pin, self._harness.signals[pin])

    def _pins_changed(self, pins: Iterable[str]) -> None:
        self.sync()
        harness = self._harness
        signals: dict[PinId, Signal] = {}
        for pin in pins:
            if pin in harness.selects:
                harness.selects[pin](self._pins.driven(pin) == 0)
            elif pin in harness.signals:
                signals[pin] = self._signal(pin)
            if pin in self._listeners and (level := self._pins.driven(pin) or 0) != self._heard[pin]:
                self._heard[pin] = level
                for listener in self._listeners[pin]:
                    listener(level)
        self.ever_high.update(pin for pin, signal in signals.items() if signal)
        harness.drive(signals)

    def _exchange(self, sent: bytes) -> bytes:
        if not self._reaches("sck", "mosi", "miso"):
            return b"\xff" * len(sent)
        self._plant.stack.check_spi(self.spi.mode, self.spi.hz)
        return self._plant.stack.exchange(sent)

    def _sample(self, pin: str) -> int:
        role = self._harness.roles.get(pin)
        if not role or self._pins.mode(pin) != ANALOG:
            return 0
        self.sync()
        return adc_code(self._plant.analog(role), self._noise.gauss(0, Stm32.ADC_NOISE))

    def _next_zero_crossing(self) -> float:
        """In cycles, rounded up to the plant's next microsecond."""
        edge_us = 1e6 * self._plant.converter.next_edge_s("zero_cross", self._plant.clock.now_us / 1e6)
        return math.ceil(edge_us) * self._chip.cpu.cycles_per_us if edge_us < math.inf else math.inf
