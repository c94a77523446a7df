"""Connects the emulated chip's SPI, ADC, PIO and pins to a harness. The plant's clock follows the chip's."""

import functools
import random
from collections.abc import Callable
from typing import Any

from rp2040py.gpio_pin import FUNCTION_PIO0, GPIOPinState

from evencell.config.boardfile import PinId
from evencell.sim.harness import Harness
from evencell.sim.mcu.rp2 import CLOCK_HZ, Rp2
from evencell.sim.signals import Signal
from evencell.targets.emulator.base import INPUT_ROLES, adc_code, check_spi
from evencell.targets.emulator.chip import Chip
from evencell.targets.emulator.pio_block import PioBlock

_PIO0_PAGE = 0x50200
_GPIO_IN = 4
_SPI_STATUS = 0xC
_FIRST_ADC_PIN = 26
_USB_CLOCK_HZ = 48_000_000


class Spi:
    """Each byte takes its time on the wire."""

    def __init__(self, chip: Chip, block: Any, harness: Harness, sync: Callable[[], None]) -> None:
        self.wire_us = 0.0  # in all
        self.skipped_us = 0.0  # that the CPU spent waiting for it, without being emulated
        self._chip, self._block, self._plant, self._sync = chip, block, harness.plant, sync
        self._reply = self._polls = 0
        self._due_ns = 0.0
        self._done = chip.clock.create_alarm(self._complete)
        self._read, block.read_uint32 = block.read_uint32, self._read_register
        block.on_transmit = self._transmit

    def reset(self) -> None:
        self._done.cancel()

    def _transmit(self, byte: int) -> None:
        block, rp2040 = self._block, self._chip.rp2040
        source_hz = _USB_CLOCK_HZ if rp2040.clocks.peri_ctrl >> 5 & 7 == 2 else CLOCK_HZ
        hz = block.clock_frequency * source_hz / rp2040.clk_peri  # rp2040py ignores clk_peri's source
        self._sync()
        check_spi(self._plant, block.spi_mode, hz)
        self._reply = self._plant.stack.exchange(bytes([byte]))[0]
        self.wire_us += 8e6 / hz
        self._due_ns = self._chip.clock.nanos + 8e9 / hz
        self._done.schedule(8e9 / hz)

    def _complete(self) -> None:
        self._polls = 0
        self._block.complete_transmit(self._reply)

    def _read_register(self, offset: int) -> int:
        """A guest that only polls the status is waiting for the byte, so skip to its end."""
        status = self._read(offset)
        waiting = offset == _SPI_STATUS and status & 0x14 == 0x10  # busy, and nothing to read
        self._polls = self._polls + 1 if waiting else 0
        if self._polls > 24:  # more than it takes to fill the FIFO
            left_ns = max(self._due_ns - self._chip.clock.nanos, 0)
            self.skipped_us += left_ns / 1000
            self._chip.clock.tick(left_ns)
            self._polls = 22
        return status


class Wiring:
    def __init__(self, chip: Chip, harness: Harness, seed: int) -> None:
        self.ever_high: set[int] = set()  # outputs that have been high or pulsed
        self._chip, self._harness, self._clock = chip, harness, harness.plant.clock
        self._noise = random.Random(seed)
        rp2040 = chip.rp2040
        self._gpio = rp2040.gpio
        self._outputs = [int(pin) for pin in harness.signals]
        self._inputs = [
            (int(pin), harness.reader(pin)) for pin, role in harness.roles.items() if role in INPUT_ROLES
        ]

        self.pio = PioBlock(rp2040, self._clock, self.sync, harness.reader, self._drive)
        rp2040.peripherals[_PIO0_PAGE] = self.pio
        self.spi = Spi(chip, rp2040.spi[harness.pins["spi"]], harness, self.sync)
        for pin in self._outputs:
            self._gpio[pin].add_listener(self._output_changed)
        self._gpio[harness.pins["cs"]].add_listener(self._select)
        rp2040.sio.read_uint32 = functools.partial(self._read_sio, rp2040.sio.read_uint32)
        rp2040.adc.on_adc_read = functools.partial(self._convert, rp2040.adc.on_adc_read)

    def sync(self) -> None:
        """Bring the plant up to the chip's time."""
        self._clock.advance(int(self._chip.now_us) - self._clock.now_us)

    def reset(self) -> None:
        self.sync()
        self._harness.release()
        self.spi.reset()
        self.pio.reset()

    def inputs_changed(self) -> None:
        self.pio.inputs_changed()

    def connect(self, pin: PinId, level: Callable[[], int]) -> None:
        self._inputs.append((int(pin), level))

    def listen(self, pin: PinId, listener: Callable[[int], None]) -> None:
        def changed(state: GPIOPinState, before: GPIOPinState) -> None:
            if GPIOPinState.HIGH in (state, before):
                listener(int(state == GPIOPinState.HIGH))

        self._gpio[pin].add_listener(changed)

    def _signal(self, pin: int) -> Signal:
        gpio = self._gpio[pin]
        return self.pio.signal(pin) if gpio.function_select == FUNCTION_PIO0 else int(gpio.value == 1)

    def _drive(self) -> None:
        signals: dict[Any, Signal] = {pin: self._signal(pin) for pin in self._outputs}
        self.ever_high.update(pin for pin, signal in signals.items() if signal)
        self._harness.drive(signals)

    def _output_changed(self, *_: GPIOPinState) -> None:
        self.sync()
        self._drive()

    def _select(self, state: GPIOPinState, _before: GPIOPinState) -> None:
        self.sync()
        self._harness.plant.stack.select(state == GPIOPinState.LOW)

    def _read_sio(self, read: Callable[[int], int], offset: int) -> int:
        if offset == _GPIO_IN:
            self.sync()
            for pin, level in self._inputs:
                self._gpio[pin].set_input_value(bool(level()))
        return read(offset)

    def _convert(self, start: Callable[[int], None], channel: int) -> None:
        role = self._harness.roles.get(_FIRST_ADC_PIN + channel)
        if role:
            self.sync()
            code = adc_code(self._harness.plant.analog(role), self._noise.gauss(0, Rp2.ADC_NOISE))
            self._chip.rp2040.adc.channel_values[channel] = code
        start(channel)
