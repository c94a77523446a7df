"""MicroPython's stm32 port on an STM32F4, with TIM1, TIM8 and one DMA stream after ST's RM0090."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from evencell.config.wiring import PinId
from evencell.sim.clock import NEVER
from evencell.sim.mcu import bxcan, stm32_pins, tim8
from evencell.sim.mcu.base import ALT, Mcu, Memory, Pin, Spi
from evencell.sim.mcu.chassis import BACKUP_BYTES, Chassis
from evencell.sim.mcu.i2c import Stm32I2c
from evencell.sim.mcu.pyb_can import CanClass
from evencell.sim.mcu.tim8 import (
    ARR,
    BDTR,
    BREAK,
    BREAK_PIN,
    CCER,
    CCMR1,
    CEN,
    CNT,
    CR1,
    CR2,
    DIER,
    EGR,
    MOE,
    PSC,
    SR,
    TIM8_FUNCTION,
    TIMER_HZ,
    UDE,
    UPDATE,
)
from evencell.sim.mcu.uart import Driver, Uart
from evencell.sim.signals import Signal

CCR1, dead_ticks = tim8.CCR1, tim8.dead_ticks  # released under this module's name

TIM1, TIM8, RCC_AHB1ENR, PWR, BACKUP = 0x40010000, 0x40010400, 0x40023830, 0x40007000, 0x40024000
DMA2_HIFCR, DMA2_STREAM5 = 0x4002640C, 0x40026488
_BKPSRAMEN, _DMA2EN = 1 << 18, 1 << 22  # in RCC_AHB1ENR
_DBP = 1 << 8  # in PWR: the backup SRAM can be written
_APB1_HZ, _APB2_HZ = 42e6, 84e6
_ARDUINO = {"A0": "A0", "A1": "A1", "A2": "A4", "A3": "B0", "A4": "C1", "A5": "C0", "D2": "A10"}
_UART = Driver(keeps=64 + 1, write_waits=True, least_timeout_char_ms=2, extra_ms=0)
_FASTEST_I2C_HZ = 400_000
_CAUSES = {"power_on": 1, "software": 2, "button": 2, "watchdog": 3, "soft_reset": 5}


class Window:
    """What `uctypes.bytearray_at` gives, for writing."""

    def __init__(self, mcu: Mcu, address: int) -> None:
        self._bytes, self._address = Memory(mcu, 1), address

    def __setitem__(self, where: slice, data: bytes) -> None:
        self.store(where.start, data)

    def store(self, start: int, data: bytes) -> None:
        for address, byte in enumerate(data, self._address + start):
            self._bytes[address] = byte


class Stm32(Mcu):
    FLASH_STALL_US = 1_100_000
    USB_BUFFER = 1024
    USB_PROMISE = 512

    def __init__(self, chassis: Chassis) -> None:
        super().__init__(chassis)
        self.registers = dict.fromkeys(
            [RCC_AHB1ENR, PWR, PWR + 4, DMA2_HIFCR, *range(DMA2_STREAM5, DMA2_STREAM5 + 16, 4)], 0
        )
        self._prescaler = 0  # TIM8's, as loaded by the last update event
        self._outputs = tim8.Tim8Outputs(self.registers, TIM8)
        self._ram: dict[int, bytes] = {}
        self._overflow = self.alarm(self._tim1_overflow)
        self._callbacks: dict[int, Any] = {}
        self._cause = chassis.cause
        self._cans = CanClass(self)

    def named_pin(self, name: Any) -> Pin:
        """Board names come first, as on the port."""
        if self.chassis.board.console == "uart" and self.chassis.board.micropython_board != "NUCLEO_F429ZI":
            name = _ARDUINO.get(name, name)
        if f"P{name}" not in self.chassis.board.header:
            raise ValueError(f"Pin({name}) doesn't exist")
        return self.pin(name)

    def is_wired(self, kind: str, number: int) -> bool:
        """Whether this "uart", "i2c" or "can" leads to its part. An unknown board's file is believed."""
        known = stm32_pins.PINS.get(self.chassis.board.micropython_board)
        if known and number not in known[kind]:
            raise ValueError(f"{kind.upper()}({number}) doesn't exist")
        pins = zip(stm32_pins.ROLES[kind], known[kind][number].split(), strict=True) if known else ()
        return self.harness.joins(**{kind: number}, **dict(pins))

    def has_adc(self, name: PinId) -> bool:
        return int(str(name)[1:]) < {"A": 8, "B": 2, "C": 6}.get(str(name)[0], 0)

    def watchdog_us(self, timeout_ms: int) -> float:
        if not 1 <= timeout_ms <= 32767:
            raise ValueError("WDT timeout too long")
        return 1000 * timeout_ms

    def alternate_signal(self, pin: Pin) -> Signal:
        if pin.alt != TIM8_FUNCTION or TIM8 not in self.registers:
            return 0
        return self._outputs.signal(str(pin.name), self._prescaler, self.harness.signals.get(pin.name, 0))

    def peek(self, address: int, size: int) -> int:
        if BACKUP <= address < BACKUP + BACKUP_BYTES and self.registers[RCC_AHB1ENR] & _BKPSRAMEN:
            return int.from_bytes(self.chassis.backup[address - BACKUP :][:size], "little")
        if address not in self.registers or size != 4:
            if size == 4 and (controller := self._cans.controller_at(address)):
                return controller.read(address % bxcan.SIZE)
            raise NotImplementedError(f"{address:#x} is not simulated, or its clock is off")
        return self.registers[address]

    def poke(self, address: int, size: int, value: int) -> None:
        self.peek(address, size)
        registers = self.registers
        if BACKUP <= address < BACKUP + BACKUP_BYTES:
            if registers[PWR] & _DBP:
                first = address - BACKUP
                self.chassis.backup[first : first + size] = value.to_bytes(size, "little")
        elif address not in registers and (controller := self._cans.controller_at(address)):
            controller.write(address % bxcan.SIZE, value & 0xFFFFFFFF)
        elif address in (TIM1 + CNT, TIM1 + CR1):
            registers[address] = value
            ticks = (registers[TIM1 + PSC] + 1) * (registers[TIM1 + ARR] + 1 - registers[TIM1 + CNT])
            due_us = self.clock.now_us + ticks * 1e6 / TIMER_HZ
            self._overflow.set(due_us if registers[TIM1 + CR1] & CEN else NEVER)
        elif address == TIM8 + EGR:
            if value & UPDATE:
                self._prescaler, registers[TIM8 + CNT] = registers[TIM8 + PSC], 0
            if value & BREAK:
                self._break()
        elif address < DMA2_HIFCR or registers[RCC_AHB1ENR] & _DMA2EN:
            registers[address] = value & (0xFFFF if address < RCC_AHB1ENR else 0xFFFFFFFF)
        if TIM8 <= address <= TIM8 + BDTR:
            self._watch_break()
            if self._outputs.written():
                self._refresh_outputs()
        elif address in (TIM1 + CR1, TIM1 + CR2):
            self._outputs.trigger(tim8.trigger_output(lambda at: registers[TIM1 + at]), self._refresh_outputs)

    def _break(self) -> None:
        self.registers[TIM8 + BDTR] &= ~MOE
        self.registers[TIM8 + SR] |= BREAK

    def inputs_changed(self) -> None:
        self._watch_break()
        self._refresh_outputs()

    def _watch_break(self) -> None:
        bdtr, trip = self.registers.get(TIM8 + BDTR, 0), self.pin(BREAK_PIN)
        if (trip.mode, trip.alt) == (ALT, TIM8_FUNCTION) and tim8.breaks(bdtr, trip()):
            self._break()

    def _refresh_outputs(self) -> None:
        self.refresh([pin for pin in self.pins.values() if pin.mode == ALT])

    def _tim1_overflow(self) -> None:
        self.poke(TIM1 + CNT, 4, 0)
        control, count, destination, source = (self.registers[DMA2_STREAM5 + 4 * i] for i in range(4))
        requested = self.registers[TIM1 + DIER] & UDE and control >> 25 & 7 == 6
        words_to_peripheral = control >> 6 & 3 == 1 and control >> 11 & 15 == 0b1010
        if requested and words_to_peripheral and control & 1 and count:
            self.poke(destination, 4, int.from_bytes(self._ram[source][:4], "little"))
            if not control >> 8 & 1:
                self.registers[DMA2_STREAM5 + 4] -= 1

    def soft_reset(self) -> None:
        super().soft_reset()
        self._cause = "soft_reset"
        for can in self._cans.made.values():
            can.deinit()
        for number in 1, 8, *self._callbacks:
            self._stop_timer(number)

    def _stop_timer(self, number: int) -> None:
        if number in self._callbacks:
            self._callbacks[number].set(NEVER)
        if number == 1:
            self._overflow.set(NEVER)
        if number == 8 and TIM8 in self.registers:
            self.registers[TIM8 + BDTR] = self.registers[TIM8 + CCER] = 0
            self._outputs.written()
            self.inputs_changed()

    def _timer(
        self,
        number: int,
        *,
        prescaler: int = 0,
        period: int = 0,
        freq: int = 0,
        callback: Callable[[Any], None] | None = None,
    ) -> SimpleNamespace:
        self.check_alive()
        if period and number in (1, 8):
            base = TIM1 if number == 1 else TIM8
            self.registers.update(dict.fromkeys(range(base, base + BDTR + 4, 4), 0))
            self.registers.update(
                {base + CR1: CEN, base + PSC: prescaler, base + ARR: period, base + CCMR1: 0x6060}
            )
            if number == 1:
                self.poke(TIM1 + CNT, 4, 0)
        if callback:
            self._every(number, 1e6 / freq, callback)
        return SimpleNamespace(source_freq=lambda: TIMER_HZ, deinit=lambda: self._stop_timer(number))

    def _every(self, number: int, period_us: float, callback: Callable[[Any], None]) -> None:
        def ring() -> None:
            alarm.set(self.clock.now_us + period_us)
            callback(None)

        self._stop_timer(number)
        alarm = self._callbacks[number] = self.alarm(ring)
        alarm.set(self.clock.now_us + period_us)

    def _spi(self, bus: int, baudrate: int, *, polarity: int, phase: int, **pins: Pin) -> Spi:
        if pins:
            raise ValueError("explicit choice of sck/mosi/miso is not implemented")
        rates = [(_APB1_HZ if bus in (2, 3) else _APB2_HZ) / 2**power for power in range(1, 9)]
        return Spi(self, next((rate for rate in rates if rate <= baudrate), rates[-1]), polarity, phase)

    def _uart(self, bus: int, baudrate: int, *, timeout: int = 0, timeout_char: int = 0) -> Uart:
        ring = self.harness.ring if self.is_wired("uart", bus) else None
        source_hz = _APB2_HZ if bus in (1, 6) else _APB1_HZ
        return Uart(self, _UART, ring, source_hz / round(source_hz / baudrate), timeout, timeout_char)

    def _i2c(self, bus: int, *, freq: int = _FASTEST_I2C_HZ, timeout: int = 50_000, **pins: Pin) -> Stm32I2c:
        device = self.harness.plant.shunt if self.is_wired("i2c", bus) else None
        if pins:
            raise ValueError("explicit choice of scl/sda is not implemented")
        return Stm32I2c(self, device, min(freq, _FASTEST_I2C_HZ), timeout)

    def _address_of(self, buffer: Any) -> int:
        address = 0x20001000 + 16 * len(self._ram)
        self._ram[address] = bytes(buffer)
        return address

    def modules(self) -> dict[str, Any]:
        modules = super().modules()
        machine = modules["machine"]
        machine.Pin.cpu = SimpleNamespace(
            **{name[1:]: self.pin(name[1:]) for name in self.chassis.board.header}
        )
        vars(machine).update(
            SPI=self._spi,
            UART=self._uart,
            I2C=self._i2c,
            PWRON_RESET=1,
            WDT_RESET=3,
            SOFT_RESET=5,
            reset_cause=lambda: _CAUSES[self._cause],
        )
        uart = modules["sys"].stdin if self.chassis.board.console == "uart" else None
        modules["pyb"] = SimpleNamespace(Timer=self._timer, CAN=self._cans, repl_uart=lambda: uart)
        if self.chassis.board.console == "usb":
            modules["pyb"].usb_mode = lambda mode: None
        modules["uctypes"] = SimpleNamespace(
            addressof=self._address_of,
            bytes_at=lambda address, size: bytes(self.peek(address + i, 1) for i in range(size)),
            bytearray_at=lambda address, _: Window(self, address),
        )
        return modules
