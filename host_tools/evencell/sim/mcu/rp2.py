"""MicroPython's rp2 port on an RP2040."""

import errno
import math
from types import SimpleNamespace
from typing import Any

from evencell.config.wiring import PinId
from evencell.sim.clock import NEVER
from evencell.sim.guest.pio_assembler import asm_pio
from evencell.sim.mcu import pio
from evencell.sim.mcu.base import ALT, WAIT_STEP_US, Mcu, Pin, Spi
from evencell.sim.mcu.chassis import Chassis
from evencell.sim.mcu.i2c import Rp2I2c
from evencell.sim.mcu.uart import Driver, Uart
from evencell.sim.signals import Pulses, Signal

CLOCK_HZ = 125_000_000
_PERIPHERAL_HZ = 48_000_000
_UART = Driver(keeps=256 + 32, write_waits=False, least_timeout_char_ms=1, extra_ms=1)
_PIO0_CTRL_SET = 0x50202000
_WATCHDOG_CTRL, _WATCHDOG_CLEAR, _SCRATCH4 = 0x40058000, 0x4005B000, 0x4005801C
_SCRATCH3, _CHIP_RESET = 0x40058018, 0x40064008
_WATCHDOG_ENABLE = 1 << 30
_SDK_WATCHDOG_MAGIC = 0x6AB73121  # in scratch word 4, while the SDK's watchdog is armed
_USB_EP2_IN, _USB_FRAME = 0x50100090, 0x50110048


class StateMachine:
    """One of PIO0's four. Stopping it freezes its pins, as on the chip."""

    def __init__(self, mcu: "Rp2") -> None:
        self.setup = pio.Setup((), 0, 0, None, None, None)
        self.history: list[tuple[str, int]] = []  # the puts and execs before it was enabled
        self.enabled = False
        self._mcu = mcu
        self._registers = pio.Registers()
        self._fifo: tuple[int, ...] = ()
        self._pushed = 0
        self._outcome: pio.Outcome | None = None  # while it switches
        self._renewal: tuple[int, pio.Outcome] | None = None  # a word known to leave that outcome as it is
        self._timebase = 0
        self._skipped_s = 0.0
        self._pins: list[Pin] = []
        self._stop = mcu.alarm(self._stopped)

    def configure(self, setup: pio.Setup) -> None:
        self.active(0)
        self.setup, self.history = setup, []
        self._registers, self._fifo, self._pushed = pio.Registers(), (), 0
        self._pins = [
            self._mcu.pin(number) for number in {setup.set_pin, setup.out_pin} if number is not None
        ]
        for pin in self._pins:
            pin.init(ALT, alt=self)

    def signal(self, number: int) -> Signal:
        outcome = self._outcome
        if not outcome:
            return int(number in self._registers.high)
        highs = tuple((rise / CLOCK_HZ, fall / CLOCK_HZ) for rise, fall in outcome.highs.get(number, ()))
        return Pulses(outcome.cycles / CLOCK_HZ, highs, self._timebase, self._skipped_s) if highs else 0

    def put(self, word: int) -> None:
        outcome = self._outcome
        if outcome:
            if self._renewal == (word, outcome):  # the same again: only the end moves
                self._schedule_stop(outcome)
            else:
                self._follow(outcome.running, (word,))
                self._renewal = (word, outcome) if self._outcome == outcome else None
            return
        while len(self._fifo) == 4:  # waits for ever
            self._mcu.advance(WAIT_STEP_US)
        self._fifo += (word,)
        self.history.append(("put", word))

    def exec(self, word: int) -> None:
        if self._outcome:
            raise NotImplementedError("exec on a running state machine would stretch a pulse")
        self._registers, self._fifo = pio.execute(self.setup, self._registers, self._fifo, word)
        self.history.append(("exec", word))

    def rx_fifo(self) -> int:
        return self._pushed

    def tx_fifo(self) -> int:
        return len(self._fifo)

    def active(self, value: int) -> None:
        if value:
            self.enable(self._mcu.new_timebase())
        elif self.enabled:
            self.enabled = False
            self._stop.set(NEVER)
            if self._outcome:  # it could freeze anywhere, so take the worst place
                self._registers = self._registers._replace(high=frozenset(list(self._outcome.highs)[:1]))
                self._outcome = None
        self._mcu.refresh(self._pins)

    def enable(self, timebase: int) -> list[Pin]:
        if not self.enabled:
            self.enabled, self._timebase = True, timebase
            fifo, self._fifo = self._fifo, ()
            self._follow(self._registers, fifo)
        return self._pins

    def inputs_changed(self) -> None:
        if self._outcome and self._jump_level():
            self._follow(self._outcome.running, ())

    def _jump_level(self) -> int:
        return 0 if self.setup.jmp_pin is None else self._mcu.pin(self.setup.jmp_pin)() or 0

    def _follow(self, start: pio.Registers, fifo: tuple[int, ...]) -> None:
        before, outcome = self._outcome, pio.predict(self.setup, start, fifo, self._jump_level())
        if before and not outcome.cycles:  # it ends within the present period
            outcome = before._replace(periods=1, stopped=outcome.stopped, pushes=outcome.pushes)
        if not before:
            self._skipped_s = outcome.skipped / CLOCK_HZ
        self._outcome = outcome
        self._schedule_stop(outcome)
        if before and before.highs != outcome.highs:
            self._mcu.refresh(self._pins)

    def _schedule_stop(self, outcome: pio.Outcome) -> None:
        self._stop.set(self._mcu.clock.now_us + outcome.periods * outcome.cycles * 1e6 / CLOCK_HZ)

    def _stopped(self) -> None:
        if self._outcome:
            self._registers, self._pushed = self._outcome.stopped, self._outcome.pushes
            self._outcome = None
            self._mcu.refresh(self._pins)


class Rp2(Mcu):
    ADC_NOISE = 2.8  # 8.7 effective bits
    FLASH_STALL_US = 60_000
    USB_BUFFER = 256
    USB_PROMISE = 1

    def __init__(self, chassis: Chassis) -> None:
        super().__init__(chassis)
        self.machines = [StateMachine(self) for _ in range(4)]
        self._loaded: list[tuple[int, ...]] = []
        self._timebases = 0

    def new_timebase(self) -> int:
        """Machines enabled by separate writes drift apart. The number starts again when all are off."""
        self._timebases = self._timebases + 1 if any(sm.enabled for sm in self.machines) else 0
        return self._timebases

    def named_pin(self, name: Any) -> Pin:
        if not isinstance(name, int) or not 0 <= name < 30:
            raise ValueError("invalid pin")
        return self.pin(name)

    def has_adc(self, name: PinId) -> bool:
        return name in (26, 27, 28, 29)

    def alternate_signal(self, pin: Pin) -> Signal:
        return pin.alt.signal(pin.name)

    def watchdog_us(self, timeout_ms: int) -> float:
        if timeout_ms > 8388:
            raise ValueError("timeout exceeds 8388")
        self.chassis.scratch = _SDK_WATCHDOG_MAGIC
        return 1000 * timeout_ms

    def peek(self, address: int, size: int) -> int:
        if address == _SCRATCH4:
            return self.chassis.scratch
        if address == _SCRATCH3:
            return self.chassis.scratch3
        if address == _CHIP_RESET:  # bit 16: by the RUN pin
            return (self.chassis.cause == "button") << 16
        if address == _USB_FRAME:
            return int(min(self.clock.now_us, self.chassis.serial.suspended_us)) // 1000 % 2048
        if address == _USB_EP2_IN:  # bit 10: a packet waits for the host
            return bool(self.chassis.serial.waiting) << 10
        if address == _WATCHDOG_CTRL:
            return _WATCHDOG_ENABLE * (self.watchdog.due_us < NEVER)
        raise NotImplementedError(f"reading {address:#x} is not simulated")

    def poke(self, address: int, size: int, value: int) -> None:
        if address == _PIO0_CTRL_SET and value < 16:
            timebase = self.new_timebase()
            self.refresh(
                [pin for i, sm in enumerate(self.machines) if value >> i & 1 for pin in sm.enable(timebase)]
            )
        elif address == _SCRATCH4:
            self.chassis.scratch = value
        elif address == _SCRATCH3:
            self.chassis.scratch3 = value
        elif address == _WATCHDOG_CLEAR and value == _WATCHDOG_ENABLE:
            self.watchdog.set(NEVER)
        else:
            raise NotImplementedError(f"writing {value:#x} to {address:#x} is not simulated")

    def inputs_changed(self) -> None:
        for sm in self.machines:
            sm.inputs_changed()

    def soft_reset(self) -> None:
        super().soft_reset()
        self._loaded.clear()
        for sm in self.machines:
            sm.active(0)

    def _spi(
        self, bus: int, baudrate: int, *, polarity: int = 0, phase: int = 0, sck: Pin, mosi: Pin, miso: Pin
    ) -> Spi:
        for role, pin, remainder in ("SCK", sck, 2), ("MOSI", mosi, 3), ("MISO", miso, 0):
            if int(pin.name) % 4 != remainder or int(pin.name) >> 3 & 1 != bus:
                raise ValueError(f"bad {role} pin")
        for_can = self.harness.joins(can=bus, can_sck=sck.name, can_mosi=mosi.name, can_miso=miso.name)
        device = self.harness.mcp2515 if for_can else None
        return Spi(self, 24e6 / math.ceil(24e6 / baudrate), polarity, phase, device)

    def _uart(
        self, bus: int, baudrate: int, *, tx: Pin, rx: Pin, timeout: int = 0, timeout_char: int = 0
    ) -> Uart:
        if bus not in (0, 1):
            raise ValueError(f"UART({bus}) doesn't exist")
        for role, pin, remainder in ("TX", tx, 0), ("RX", rx, 1):
            if int(pin.name) % 4 != remainder or int(pin.name) + 4 >> 3 & 1 != bus:
                raise ValueError(f"bad {role} pin")
        ring = self.harness.ring if self.harness.joins(uart=bus, tx=tx.name, rx=rx.name) else None
        baud = 4 * _PERIPHERAL_HZ / round(4 * _PERIPHERAL_HZ / baudrate)  # 16 clocks a bit, in 64ths
        return Uart(self, _UART, ring, baud, timeout, timeout_char)

    def _i2c(self, bus: int, freq: int = 400_000, *, scl: Pin, sda: Pin, timeout: int = 50_000) -> Rp2I2c:
        if bus not in (0, 1):
            raise ValueError(f"I2C({bus}) doesn't exist")
        for role, pin, remainder in ("SCL", scl, 1), ("SDA", sda, 0):
            if int(pin.name) % 4 != 2 * bus + remainder:
                raise ValueError(f"bad {role} pin")
        wired = self.harness.joins(i2c=bus, scl=scl.name, sda=sda.name)
        return Rp2I2c(self, self.harness.plant.shunt if wired else None, freq, timeout)

    def _state_machine(
        self, number: int, program: list[Any], set_base: Any = None, out_base: Any = None, jmp_pin: Any = None
    ) -> StateMachine:
        words = tuple(program[0])
        if words not in self._loaded:
            if sum(map(len, self._loaded)) + len(words) > 32:
                raise OSError(errno.ENOMEM, "ENOMEM")
            self._loaded.append(words)
        pins = [pin.name if pin else None for pin in (set_base, out_base, jmp_pin)]
        self.machines[number].configure(pio.Setup(words, program[1], program[2], *pins))
        return self.machines[number]

    def modules(self) -> dict[str, Any]:
        modules = super().modules()
        vars(modules["machine"]).update(
            SPI=self._spi,
            UART=self._uart,
            I2C=self._i2c,
            freq=lambda: CLOCK_HZ,
            PWRON_RESET=1,
            WDT_RESET=3,
            reset_cause=lambda: 1 if self.chassis.cause in ("power_on", "button") else 3,
        )
        modules["rp2"] = SimpleNamespace(
            asm_pio=asm_pio, PIO=SimpleNamespace(OUT_LOW=2), StateMachine=self._state_machine
        )
        return modules
