"""The wires between a board's pins and the plant, gate decoders included, as docs/wiring.md draws them."""

import functools
from collections.abc import Callable
from typing import Any

from evencell.config.configuration import Configuration
from evencell.config.wiring import BUSES, PinId
from evencell.sim import signals
from evencell.sim.mcu.bxcan import BxCan
from evencell.sim.pack.plant import Plant
from evencell.sim.parts.can import CanBus
from evencell.sim.parts.mcp2515 import Mcp2515
from evencell.sim.parts.tesla import Ring
from evencell.sim.signals import Signal

_RESET_PERIODS = 0.25  # body diodes undo a bridge's peak flux in at most the time that it took to build
_APB1_DIVIDER = 4


class Harness:
    """A microcontroller reports its pins to `drive`. Every output has a pull-down, so floating is 0."""

    def __init__(self, configuration: Configuration, plant: Plant) -> None:
        wiring = configuration.wiring
        self.plant = plant
        self.pins = wiring.pins
        self.roles = {pin: role for role, pin in wiring.pins.items() if role not in BUSES}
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

        inverter = configuration.profile.inverter
        self.ring = Ring(plant.stack) if "uart" in self.pins else None
        self.can = CanBus(plant.clock) if inverter else None
        self.mcp2515: Mcp2515 | None = None
        if inverter and self.can and "can_cs" in self.pins:
            self.mcp2515 = Mcp2515(self.can, inverter.crystal_mhz * 1e6, plant.complain)
        self._bxcans: dict[int, BxCan] = {}
        self._can_clock_hz = configuration.board.chip.hz // _APB1_DIVIDER
        devices = {"cs": plant.stack, "can_cs": self.mcp2515}
        self.selects = {
            pin: device.select for pin, role in self.roles.items() if (device := devices.get(role))
        }
        plant.on_fault = self._on_fault

    def joins(self, **pins: PinId) -> bool:
        """Whether these roles are on these pins and buses."""
        return pins.items() <= self.pins.items()

    def bxcan(self, number: int, wired: bool) -> BxCan:
        """An STM32's own controller. One that is not wired is alone on a bus."""
        if number not in self._bxcans:
            bus = self.can if wired else None
            if not bus:
                bus = CanBus(self.plant.clock)
                bus.set_faults(unplugged=True)
            self._bxcans[number] = BxCan(bus, self._can_clock_hz)
        return self._bxcans[number]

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
        """The microcontroller is in reset or unpowered. An MCP2515 carries on with what it holds."""
        self.drive(dict.fromkeys(self.signals, 0))
        for select in self.selects.values():
            select(False)
        for controller in self._bxcans.values():
            controller.reset()

    def reader(self, pin: PinId) -> Callable[[], int]:
        role = self.roles.get(pin)
        if role == "drdy":
            return self.plant.stack.ready
        return functools.partial(self.plant.level, role) if role else int

    def _on_fault(self, kinds: set[str], began: str) -> None:
        if self.can:
            self.can.set_faults("can_unplugged" in kinds, "can_short" in kinds, "can_stuck" in kinds)
        if self.mcp2515:
            self.mcp2515.silent = "can_controller_silent" in kinds
            if began == "can_controller_reset":
                self.mcp2515.reset()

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
