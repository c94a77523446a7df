"""What both ports' simulated chips share. One `Mcu` lives from one hard reset to the next."""

import math
import random
from collections.abc import Callable, Iterable
from types import SimpleNamespace
from typing import Any

from evencell.config.loader import micropython_module
from evencell.config.wiring import PinId
from evencell.sim.clock import Alarm
from evencell.sim.mcu import streams
from evencell.sim.mcu.chassis import Chassis, Reset
from evencell.sim.signals import Signal

TICKS_PERIOD = 2**30
_HALF_PERIOD = TICKS_PERIOD // 2
IN, OUT, ALT = 0, 1, 3
PULL_UP, PULL_DOWN = 1, 2
CTRL_C, CTRL_D = 3, 4
ADC_FULL_SCALE = 4095
WAIT_STEP_US = 10_000  # whatever waits looks again this often
_NOISE_SAMPLES = 997


class Pin:
    def __init__(self, mcu: "Mcu", name: PinId) -> None:
        self.name = name
        self.mode = IN
        self.alt: Any = None
        self.latch = 0
        self._mcu = mcu
        self._input = mcu.harness.reader(name)
        self._signals = mcu.harness.signals
        self._select = mcu.harness.selects.get(name)

    def init(self, mode: int, pull: int | None = None, *, value: int | None = None, alt: Any = None) -> None:
        self._mcu.check_alive()
        self.mode, self.alt = mode, alt
        if self._mcu.harness.roles.get(self.name) == "fault":  # nothing else makes that line high
            self._input = self._mcu.harness.reader(self.name) if pull == PULL_UP else int
        self(self.latch if value is None else value)
        if mode != OUT:
            self._mcu.refresh([self])

    def __call__(self, value: Any = None) -> int | None:
        if value is None:
            return self.latch if self.mode == OUT else self._input()
        self.latch = 1 if value else 0
        if self.mode == OUT and self._mcu.alive:
            if self._select:
                self._select(not value)
            elif self._signals.get(self.name) != self.latch:
                self._mcu.harness.drive({self.name: self.latch})
        return None

    value = __call__


class PinClass:
    """`machine.Pin`."""

    IN, OUT, ALT, PULL_UP, PULL_DOWN = IN, OUT, ALT, PULL_UP, PULL_DOWN

    def __init__(self, mcu: "Mcu") -> None:
        self._mcu = mcu

    def __call__(self, name: Any, *args: Any, **options: Any) -> Pin:
        pin = name if isinstance(name, Pin) else self._mcu.named_pin(name)
        if args:
            pin.init(*args, **options)
        return pin


class Spi:
    def __init__(self, mcu: "Mcu", hz: float, polarity: int, phase: int, device: Any = None) -> None:
        device = device or mcu.harness.plant.stack
        self._advance = mcu.advance
        self._exchange = device.exchange
        self._us_per_byte = 8e6 / hz
        device.check_spi(2 * polarity + phase, hz)

    def write(self, data: Any) -> None:
        self._advance(math.trunc(len(self._exchange(data)) * self._us_per_byte))

    def write_readinto(self, data: Any, reply: Any) -> None:
        count = len(data)
        if count != len(reply):
            raise ValueError("buffers must be the same length")
        reply[:] = self._exchange(data)
        self._advance(math.trunc(count * self._us_per_byte))


class Adc:
    def __init__(self, mcu: "Mcu", pin: Pin) -> None:
        if not mcu.has_adc(pin.name):
            raise ValueError("Pin doesn't have ADC capabilities")
        rng = random.Random(f"{mcu.chassis.seed} {pin.name}")
        self._noise = [rng.gauss(0, mcu.ADC_NOISE) for _ in range(_NOISE_SAMPLES)]
        mean = sum(self._noise) / _NOISE_SAMPLES
        self._noise = [noise - mean + 0.5 for noise in self._noise]  # the half rounds
        self._clock = mcu.clock
        self._read_us = self._place = -1
        self._role = mcu.harness.roles[pin.name]
        self._analog = mcu.harness.plant.analog

    def read_u16(self) -> int:
        now_us = self._clock.now_us
        if self._read_us != now_us:  # noise goes by the time, so one read too many shifts nothing
            self._read_us = now_us
            self._place = now_us * 7919 % _NOISE_SAMPLES
        self._place += 1
        code = math.trunc(
            self._analog(self._role) * ADC_FULL_SCALE + self._noise[self._place % _NOISE_SAMPLES]
        )
        if not 0 <= code <= ADC_FULL_SCALE:
            code = min(max(code, 0), ADC_FULL_SCALE)
        return code << 4 | code >> 8


class Memory:
    """`machine.mem8` and `mem32`. An address that the model does not know is an error."""

    def __init__(self, mcu: "Mcu", size: int) -> None:
        self._mcu, self._size = mcu, size

    def __getitem__(self, address: int) -> int:
        return self._mcu.peek(self._checked(address), self._size)

    def __setitem__(self, address: int, value: int) -> None:
        self._mcu.check_alive()
        self._mcu.poke(self._checked(address), self._size, value)

    def _checked(self, address: int) -> int:
        if address % self._size:
            raise ValueError(f"address {address:08x} is not aligned to {self._size} bytes")
        return address


def _ticks_diff(later: int, earlier: int) -> int:
    return (later - earlier + _HALF_PERIOD) % TICKS_PERIOD - _HALF_PERIOD


class Mcu:
    ADC_NOISE = 1.0  # rms, in 12-bit codes
    FLASH_STALL_US = 0
    USB_BUFFER = 0
    USB_PROMISE = 0  # free bytes behind POLLOUT

    def __init__(self, chassis: Chassis) -> None:
        self.chassis = chassis
        self.harness = chassis.harness
        self.clock = chassis.clock
        self.alive = True
        self.interrupt_character = CTRL_C
        self.pins: dict[PinId, Pin] = {}
        self._alarms: list[Alarm] = []
        self.watchdog = self.alarm(self._bite)
        self._watchdog_us = 0.0
        self._just_fed = False
        self.ticks_offset_us = 1000 * chassis.ticks_start_ms - self.clock.now_us

    # For each port to give

    def named_pin(self, name: Any) -> Pin:
        raise NotImplementedError

    def has_adc(self, name: PinId) -> bool:
        raise NotImplementedError

    def alternate_signal(self, pin: Pin) -> Signal:
        """What the peripheral that owns this pin puts on it."""
        raise NotImplementedError

    def watchdog_us(self, timeout_ms: int) -> float:
        raise NotImplementedError

    def peek(self, address: int, size: int) -> int:
        raise NotImplementedError

    def poke(self, address: int, size: int, value: int) -> None:
        raise NotImplementedError

    def inputs_changed(self) -> None:
        """The trip input may have."""

    def soft_reset(self) -> None:
        self.interrupt_character = CTRL_C

    # Life

    def alarm(self, ring: Callable[[], None]) -> Alarm:
        self._alarms.append(self.clock.alarm(ring))
        return self._alarms[-1]

    def check_alive(self) -> None:
        """The firmware's `finally` blocks run as a reset unwinds it; they must not reach hardware."""
        if not self.alive:
            raise Reset(self.chassis.cause)

    def reset(self, cause: str) -> None:
        if self.alive:
            self.alive = False
            for alarm in self._alarms:
                self.clock.remove(alarm)
            self.harness.release()
            self.chassis.note_reset(cause)
        self.check_alive()

    def advance(self, us: int) -> None:
        clock = self.clock
        end_us = clock.now_us + us
        if end_us < clock.next_us and self.alive:
            clock.now_us = end_us
        else:
            self.check_alive()
            clock.advance(us)

    def sleep_ms(self, ms: int) -> None:
        """The sleep after the watchdog's feed is the one between two ticks, and that one may end late."""
        jitter_us = self.chassis.jitter_us
        late_us = self.chassis.lateness.randint(0, jitter_us) if jitter_us and self._just_fed else 0
        self._just_fed = False
        self.advance(late_us + (1000 * ms if ms > 0 else 0))
        while self.clock.now_us < self.chassis.hung_until_us:
            self.advance(WAIT_STEP_US)
        if self.interrupt_character in self.chassis.serial.received:
            self.chassis.serial.received.clear()
            raise KeyboardInterrupt

    def stall(self, us: int) -> None:
        """For a flash write. Interrupts stop too, so a UART keeps only the first byte to arrive."""
        plant, received = self.harness.plant.now(), self.chassis.serial.received
        if plant.bleeding or plant.gate_on:
            plant.complain("a gate was on during a flash write")
        kept = len(received) + 1
        self.advance(us)
        while self.chassis.board.console == "uart" and len(received) > kept:
            received.pop()

    def count_written(self, size: int) -> None:
        """These bytes have gone to the flash, or as many as a test allowed before it cuts the power."""
        left = self.chassis.cut_power_after_bytes
        if left is not None:
            self.chassis.cut_power_after_bytes = left - size if left >= size else None
            if left < size:
                self.reset("power_on")

    def pin(self, name: PinId) -> Pin:
        if name not in self.pins:
            self.pins[name] = Pin(self, name)
        return self.pins[name]

    def refresh(self, pins: Iterable[Pin]) -> None:
        """Tell the harness what these pins now carry, unless they are plain outputs."""
        self.harness.drive(
            {p.name: self.alternate_signal(p) if p.mode == ALT else 0 for p in pins if p.mode != OUT}
        )

    def feed(self) -> None:
        self._just_fed = True
        self.watchdog.set(self.clock.now_us + self._watchdog_us)

    def _arm(self, timeout: int = 5000) -> SimpleNamespace:
        self.check_alive()
        self._watchdog_us = self.watchdog_us(timeout)
        self.feed()
        return SimpleNamespace(feed=self.feed)

    def _bite(self) -> None:
        self.reset("watchdog")

    def _time_pulse_us(self, pin: Pin, level: int, timeout_us: int = 1_000_000) -> int:
        role, converter = self.harness.roles[pin.name], self.harness.plant.converter
        began_us = 0
        for wanted, failure in (level, -2), (1 - level, -1):
            began_us = self.clock.now_us
            if pin() != wanted:
                wait_us = converter.next_edge_s(role, began_us / 1e6) * 1e6 - began_us + 1
                self.advance(math.ceil(min(wait_us, timeout_us)))
                if wait_us > timeout_us:
                    return failure
        return self.clock.now_us - began_us

    def modules(self) -> dict[str, Any]:
        """MicroPython's built-in modules, by name."""
        clock, console = self.clock, streams.Console(self)
        return {
            "machine": SimpleNamespace(
                Pin=PinClass(self),
                ADC=lambda pin: Adc(self, pin),
                WDT=self._arm,
                mem8=Memory(self, 1),
                mem32=Memory(self, 4),
                reset=lambda: self.reset("software"),
                time_pulse_us=self._time_pulse_us,
            ),
            "time": SimpleNamespace(
                ticks_ms=lambda: (clock.now_us + self.ticks_offset_us) // 1000 % TICKS_PERIOD,
                ticks_us=lambda: (clock.now_us + self.ticks_offset_us) % TICKS_PERIOD,
                ticks_add=lambda ticks, delta: (ticks + delta) % TICKS_PERIOD,
                ticks_diff=_ticks_diff,
                sleep_ms=self.sleep_ms,
                sleep_us=self.advance,
            ),
            "micropython": micropython_module(
                kbd_intr=lambda code: setattr(self, "interrupt_character", code)
            ),
            "select": SimpleNamespace(poll=lambda: streams.Poll(console), POLLIN=1, POLLOUT=4),
            "sys": SimpleNamespace(
                stdin=console,
                stdout=console,
                print_exception=console.print_exception,
                implementation=SimpleNamespace(version=(1, 25, 0, "")),  # whose drivers these models follow
            ),
            "os": SimpleNamespace(sync=lambda: None, ilistdir=lambda _: ()),  # the source is not on the board
            "gc": SimpleNamespace(
                collect=lambda: None,
                threshold=lambda _: None,
                mem_free=lambda: 1024 * self.chassis.board.heap_kib,
            ),
        }

    def open(self, name: str, mode: str) -> streams.File:
        self.check_alive()
        return streams.File(self, name, mode)
