"""MicroPython's stm32 port on an STM32F4, with TIM1 and TIM8 after ST's RM0090."""

from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

from evencell.config.wiring import PinId
from evencell.sim.clock import NEVER
from evencell.sim.mcu import bxcan, spare_flash, stm32_pins, tim8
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
    EGR,
    MOE,
    PSC,
    SR,
    TIM8_FUNCTION,
    UPDATE,
)
from evencell.sim.mcu.uart import Driver, Uart
from evencell.sim.signals import Signal

# Released under this module's name.
CCR1, DIER, TIMER_HZ, dead_ticks = tim8.CCR1, tim8.DIER, tim8.TIMER_HZ, tim8.dead_ticks
DMA2_HIFCR, DMA2_STREAM5 = 0x4002640C, 0x40026488

TIM1, TIM8, RCC_AHB1ENR, PWR, BACKUP = 0x40010000, 0x40010400, 0x40023830, 0x40007000, 0x40024000
_RTC_BKP0R, _FLASH_SIZE = 0x40002850, 0x1FFF7A22
_BKPSRAMEN = 1 << 18  # in RCC_AHB1ENR
_DBP = 1 << 8  # in PWR: the backup SRAM and the RTC can be written
_APB1_DIVIDER, _APB2_DIVIDER = 4, 2
_PLAIN_PIN_NAMES = ("NUCLEO_F429ZI", "NUCLEO_F413ZH")
_ARDUINO = {"A0": "A0", "A1": "A1", "A2": "A4", "A3": "B0", "A4": "C1", "A5": "C0", "D2": "A10"}
_UART = Driver(keeps=64 + 1, write_waits=True, least_timeout_char_ms=2, extra_ms=0)
_ARRAY, _UINT32 = -1 << 30, 1 << 29  # in uctypes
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


class Words:
    """What `uctypes.struct` gives for an array of UINT32."""

    def __init__(self, mcu: Mcu, address: int, layout: Sequence[int]) -> None:
        if layout[0] != _ARRAY or layout[1] & ~0xFF != _UINT32:
            raise NotImplementedError("of uctypes.struct, only an array of words is simulated")
        self._words, self._addresses = Memory(mcu, 4), range(address, address + 4 * (layout[1] & 0xFF), 4)

    def __getitem__(self, index: int) -> int:
        return self._words[self._addresses[index]]

    def __setitem__(self, index: int, value: int) -> None:
        self._words[self._addresses[index]] = value


class Stm32(Mcu):
    FLASH_STALL_US = 1_100_000
    USB_BUFFER = 1024
    USB_PROMISE = 512

    def __init__(self, chassis: Chassis) -> None:
        super().__init__(chassis)
        self.registers = dict.fromkeys([RCC_AHB1ENR, PWR, PWR + 4], 0)
        self.hz = chassis.board.chip.hz
        self._prescaler = 0  # TIM8's, as loaded by the last update event
        self._outputs = tim8.Tim8Outputs(self.registers, TIM8, self.hz)
        self._flash = spare_flash.Controller(self._erase, self._begin_programming)
        self._overflow = self.alarm(self._tim1_overflow)
        self._callbacks: dict[int, Any] = {}
        self._cause = chassis.cause
        self._cans = CanClass(self)

    def named_pin(self, name: Any) -> Pin:
        """Board names come first, as on the port."""
        if (
            self.chassis.board.console == "uart"
            and self.chassis.board.micropython_board not in _PLAIN_PIN_NAMES
        ):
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
        if address in self.registers and size == 4:
            return self.registers[address]
        if self._is_backup_sram(address):
            return int.from_bytes(self.chassis.backup[address - BACKUP :][:size], "little")
        if address == _RTC_BKP0R:
            return self.chassis.rtc_word
        if self.chassis.spare_flash and address - spare_flash.CONTROLLER in self._flash.registers:
            return self._flash.registers[address - spare_flash.CONTROLLER]
        if size == 4 and (controller := self._cans.controller_at(address)):
            return controller.read(address % bxcan.SIZE)
        raise NotImplementedError(f"{address:#x} is not simulated, or its clock is off")

    def _is_backup_sram(self, address: int) -> bool:
        clocked = self.chassis.board.chip.has_backup_sram and self.registers[RCC_AHB1ENR] & _BKPSRAMEN
        return bool(clocked) and BACKUP <= address < BACKUP + BACKUP_BYTES

    def poke(self, address: int, size: int, value: int) -> None:
        chassis, value = self.chassis, value & 0xFFFFFFFF
        if chassis.spare_flash and address in spare_flash.ADDRESSES:
            return self._program(chassis.spare_flash, address, size, value)
        self.peek(address, size)
        unprotected = self.registers[PWR] & _DBP
        if TIM1 <= address <= TIM8 + BDTR:
            self._write_timer(address, value & 0xFFFF)
        elif address in self.registers:
            self.registers[address] = value
        elif controller := self._cans.controller_at(address):
            controller.write(address % bxcan.SIZE, value)
        elif address - spare_flash.CONTROLLER in self._flash.registers:
            self._flash.write(address - spare_flash.CONTROLLER, value)
        elif unprotected and address == _RTC_BKP0R:
            chassis.rtc_word = value
        elif unprotected:
            chassis.backup[address - BACKUP : address - BACKUP + size] = value.to_bytes(size, "little")
        return None

    def _erase(self, sector: int) -> None:
        assert self.chassis.spare_flash
        self.chassis.spare_flash.erase(sector, share=0.5)  # which is how a power cut finds it
        self.stall(spare_flash.ERASE_US)
        self.chassis.spare_flash.erase(sector)

    def _begin_programming(self) -> None:
        self.chassis.flash_writes += 1
        self.stall(0)

    def _program(self, flash: spare_flash.SpareFlash, address: int, size: int, value: int) -> None:
        left = self.chassis.cut_power_after_bytes
        unwritten = -1 if self.chassis.flash_full else 0 if left is None else -1 << 8 * min(left, size)
        flash.program(self._flash.control, address, size, value | unwritten)
        self.count_written(size)
        self.advance(spare_flash.WORD_US)

    def _write_timer(self, address: int, value: int) -> None:
        registers = self.registers
        if address in (TIM1 + SR, TIM8 + SR):  # its flags can only be cleared
            registers[address] &= value
        elif address == TIM8 + EGR:
            if value & UPDATE:
                self._prescaler, registers[TIM8 + CNT] = registers[TIM8 + PSC], 0
            if value & BREAK:
                self._break()
        else:
            registers[address] = value
        if address >= TIM8:
            self._watch_break()
            if self._outputs.written():
                self._refresh_outputs()
        if address in (TIM1 + CNT, TIM1 + CR1):
            ticks = (registers[TIM1 + PSC] + 1) * (registers[TIM1 + ARR] + 1 - registers[TIM1 + CNT])
            due_us = self.clock.now_us + ticks * 1e6 / self.hz
            self._overflow.set(due_us if registers[TIM1 + CR1] & CEN else NEVER)
        if address in (TIM1 + CR1, TIM1 + CR2):
            self._outputs.trigger(tim8.trigger_output(self._of_tim1), self._refresh_outputs)

    def _of_tim1(self, offset: int) -> int:
        return self.registers[TIM1 + offset]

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
        self._write_timer(TIM1 + CNT, 0)
        self.registers[TIM1 + SR] |= UPDATE
        for level in (True, False) if tim8.triggers_on_update(self._of_tim1) else ():
            self._outputs.trigger(level, self._refresh_outputs)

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
            self.registers[TIM8 + BDTR] = self.registers[TIM8 + CR2] = self.registers[TIM8 + CCER] = 0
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
        return SimpleNamespace(source_freq=lambda: self.hz, deinit=lambda: self._stop_timer(number))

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
        source_hz = self.hz / (_APB1_DIVIDER if bus in (2, 3) else _APB2_DIVIDER)
        rates = [source_hz / 2**power for power in range(1, 9)]
        return Spi(self, next((rate for rate in rates if rate <= baudrate), rates[-1]), polarity, phase)

    def _uart(self, bus: int, baudrate: int, *, timeout: int = 0, timeout_char: int = 0) -> Uart:
        ring = self.harness.ring if self.is_wired("uart", bus) else None
        source_hz = self.hz / (_APB2_DIVIDER if bus in (1, 6) else _APB1_DIVIDER)
        return Uart(self, _UART, ring, source_hz / round(source_hz / baudrate), timeout, timeout_char)

    def _i2c(self, bus: int, *, freq: int = _FASTEST_I2C_HZ, timeout: int = 50_000, **pins: Pin) -> Stm32I2c:
        device = self.harness.plant.shunt if self.is_wired("i2c", bus) else None
        if pins:
            raise ValueError("explicit choice of scl/sda is not implemented")
        return Stm32I2c(self, device, min(freq, _FASTEST_I2C_HZ), timeout)

    def _bytes_at(self, address: int, size: int) -> bytes:
        if (flash := self.chassis.spare_flash) and address < RCC_AHB1ENR:
            if address == _FLASH_SIZE:
                return (1536).to_bytes(size, "little")
            return flash.read(address, size) if address in spare_flash.ADDRESSES else b"\xff" * size
        return bytes(self.peek(address + i, 1) for i in range(size))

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
            ARRAY=_ARRAY,
            UINT32=_UINT32,
            struct=lambda address, layout: Words(self, address, layout),
            bytes_at=self._bytes_at,
            bytearray_at=lambda address, _: Window(self, address),
        )
        return modules
