"""A bare STM32F4 board: a stock MicroPython image, the peripherals that it uses, and a console."""

import functools
import math
import random
import struct
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from evencell.config import chips
from evencell.deploy import fat
from evencell.errors import InputError
from evencell.sim.mcu import bxcan, spare_flash
from evencell.targets.emulator.images import STM32_FLASH, Image
from evencell.targets.emulator.stm32 import system
from evencell.targets.emulator.stm32.adc import Adc
from evencell.targets.emulator.stm32.bus import AHB1, AHB2, APB1, APB2, Bus, Gate, Peripheral
from evencell.targets.emulator.stm32.can import Can
from evencell.targets.emulator.stm32.cpu import PAGE, Cpu, ctrl_c_deferred
from evencell.targets.emulator.stm32.dma import Dma
from evencell.targets.emulator.stm32.flash import FILESYSTEM_SECTORS, FILESYSTEM_START, Flash
from evencell.targets.emulator.stm32.gpio import Pins
from evencell.targets.emulator.stm32.i2c import I2c
from evencell.targets.emulator.stm32.nvic import CycleCounter, Nvic
from evencell.targets.emulator.stm32.spi import Spi
from evencell.targets.emulator.stm32.timers import Tim8, Timer
from evencell.targets.emulator.stm32.uart import Uart
from evencell.targets.emulator.stm32.usb import Usb

_P = TypeVar("_P", bound=Peripheral)


class _Part(NamedTuple):
    flash_kib: int
    ram_kib: int
    ccm_kib: int
    filesystem_kib: int  # as MicroPython's linker script has it
    more_filesystem_kib: int = 0  # its second segment


class _Unit(NamedTuple):
    base: int
    gate: Gate
    irq: int = 0


_PARTS = {
    "STM32F405": _Part(flash_kib=1024, ram_kib=128, ccm_kib=64, filesystem_kib=112),
    "STM32F407": _Part(flash_kib=1024, ram_kib=128, ccm_kib=64, filesystem_kib=112),
    "STM32F413": _Part(flash_kib=1536, ram_kib=256, ccm_kib=64, filesystem_kib=176, more_filesystem_kib=64),
    "STM32F429": _Part(flash_kib=2048, ram_kib=192, ccm_kib=64, filesystem_kib=112),
    "STM32F446": _Part(flash_kib=512, ram_kib=128, ccm_kib=0, filesystem_kib=64),
}
_PULLED_UP = {"NUCLEO-F446RE": "C13"}  # by the board: its user button, which would choose safe mode

_LONGEST_RUN_US = 20_000

_SECOND_SEGMENT = FILESYSTEM_SECTORS[6].start
_RAM, _CCM = 0x2000_0000, 0x1000_0000
_FACTORY_PAGE, _UNIQUE_ID, _FLASH_SIZE = 0x1FFF_7800, 0x210, 0x222
_NVIC, _DWT, _RCC, _FLASH_CONTROL = 0xE000_E000, 0xE000_1000, 0x4002_3800, 0x4002_3C00
_RTC, _IWDG, _GPIOA = 0x4000_2800, 0x4000_3000, 0x4002_0000
_PWR = _Unit(0x4000_7000, Gate(APB1, 28))
_BACKUP_SRAM = _Unit(0x4002_4000, Gate(AHB1, 18))
_ADC1 = _Unit(0x4001_2000, Gate(APB2, 8))
_RNG = _Unit(0x5006_0800, Gate(AHB2, 6))
_OTG_FS = _Unit(0x5000_0000, Gate(AHB2, 7))
_DMA_IRQS = {
    _Unit(0x4002_6000, Gate(AHB1, 21)): (11, 12, 13, 14, 15, 16, 17, 47),
    _Unit(0x4002_6400, Gate(AHB1, 22)): (56, 57, 58, 59, 60, 68, 69, 70),
}
_TIM1_UP_STREAM, _TIM1_UP_CHANNEL = 5, 6  # of DMA2
_TIM8 = _Unit(0x4001_0400, Gate(APB2, 1), irq=44)
_TIMERS = {
    1: _Unit(0x4001_0000, Gate(APB2, 0), irq=25),
    2: _Unit(0x4000_0000, Gate(APB1, 0), irq=28),
    3: _Unit(0x4000_0400, Gate(APB1, 1), irq=29),
    4: _Unit(0x4000_0800, Gate(APB1, 2), irq=30),
    5: _Unit(0x4000_0C00, Gate(APB1, 3), irq=50),
    6: _Unit(0x4000_1000, Gate(APB1, 4), irq=54),
    7: _Unit(0x4000_1400, Gate(APB1, 5), irq=55),
    9: _Unit(0x4001_4000, Gate(APB2, 16), irq=24),
    10: _Unit(0x4001_4400, Gate(APB2, 17), irq=25),
    11: _Unit(0x4001_4800, Gate(APB2, 18), irq=26),
    12: _Unit(0x4000_1800, Gate(APB1, 6), irq=43),
    13: _Unit(0x4000_1C00, Gate(APB1, 7), irq=44),
    14: _Unit(0x4000_2000, Gate(APB1, 8), irq=45),
}
_WIDE_TIMERS = (2, 5)
_SPIS = {
    1: _Unit(0x4001_3000, Gate(APB2, 12)),
    2: _Unit(0x4000_3800, Gate(APB1, 14)),
    3: _Unit(0x4000_3C00, Gate(APB1, 15)),
    4: _Unit(0x4001_3400, Gate(APB2, 13)),
    5: _Unit(0x4001_5000, Gate(APB2, 20)),
}
_UARTS = {
    1: _Unit(0x4001_1000, Gate(APB2, 4), irq=37),
    2: _Unit(0x4000_4400, Gate(APB1, 17), irq=38),
    3: _Unit(0x4000_4800, Gate(APB1, 18), irq=39),
    4: _Unit(0x4000_4C00, Gate(APB1, 19), irq=52),
    5: _Unit(0x4000_5000, Gate(APB1, 20), irq=53),
    6: _Unit(0x4001_1400, Gate(APB2, 5), irq=71),
}
_I2CS = {
    1: _Unit(0x4000_5400, Gate(APB1, 21)),
    2: _Unit(0x4000_5800, Gate(APB1, 22)),
    3: _Unit(0x4000_5C00, Gate(APB1, 23)),
}
_CANS = {  # with the interrupt for errors
    1: _Unit(bxcan.BASES[1], Gate(APB1, 25), irq=22),
    2: _Unit(bxcan.BASES[2], Gate(APB1, 26), irq=66),
}
# MicroPython sets these up or shuts them down, and expects nothing back.
_INERT = {"SYSCFG": 0x4001_3800, "EXTI": 0x4001_3C00, "DAC": 0x4000_7400, "DBGMCU": 0xE004_2000}


class Stm32Chip:
    """With a UART console, the USB socket is left empty, and the first UART to start is the console."""

    def __init__(self, image: Image, console: str, seed: int = 1) -> None:
        part = _PARTS.get(image.chip[: len("STM32F405")])
        if not part:
            raise InputError(f"{image.path} is for an {image.chip}; the emulator has {', '.join(_PARTS)}")
        if console == "usb" and b"usb_mode" not in image.flash:
            raise InputError(f'{image.path} has no USB; its board file needs console = "uart"')
        self.output = bytearray()  # from the board's console; the caller empties it
        self.on_reset: Callable[[str], None] = lambda _: None
        self.backup_battery = False  # on VBAT
        self._facts = chips.guessed("stm32", image.chip)
        self.cpu = Cpu(self._facts.hz)
        self.pins = Pins()
        self._bus = Bus(self.cpu)
        self._noise = random.Random(seed)
        self._input = bytearray()
        self._console: Uart | Usb | None = None
        self._usb_console = console == "usb"
        self._paused = False
        self._cause = ""  # of a reset that is due
        self._add_memories(image, part)
        self._add_system()
        self._add_peripherals()
        if image.board in _PULLED_UP:
            self.pins.connect(_PULLED_UP[image.board], lambda: 1)
        self.load_files({})  # or MicroPython would spend its first seconds making a filesystem
        self.reset("power_on")

    @property
    def now_us(self) -> float:
        return self.cpu.now / self.cpu.cycles_per_us

    @property
    def unread(self) -> int:
        """How much of what was typed has yet to reach the board."""
        return len(self._input)

    def type(self, data: bytes) -> None:
        self._input += data
        if data and self._console:
            self._console.input_waiting()

    def pause(self) -> None:
        """From a callback: make `run` return after this instruction."""
        self._paused = True
        self.cpu.end_slice()

    def run(self, us: float) -> None:
        """For this long at most."""
        with ctrl_c_deferred():
            self._advance(min(us, _LONGEST_RUN_US), running=True)

    def idle(self, us: float) -> None:
        """Let time pass with the main program stuck. Interrupts and peripherals carry on."""
        with ctrl_c_deferred():
            self._advance(us, running=False)

    def reset(self, cause: str) -> None:
        """The cause is "power_on", "button", "software" or "watchdog"."""
        self.pins.sync()
        if cause == "power_on":
            self._lose_power()
        self.cpu.reset(*struct.unpack_from("<II", self._memory))
        for peripheral in self._bus.peripherals:
            peripheral.reset()
        self._rcc.note_reset(cause)
        self._input.clear()
        self._cause, self._console = "", None
        if self._usb_console:
            self._connect(self._usb)
        self.on_reset(cause)

    def load_files(self, files: dict[str, bytes]) -> None:
        """Replace the filesystem. Reset the chip afterwards, unless it has yet to run."""
        volume = fat.pack(files, sum(map(len, self._segments)))
        for segment in self._segments:
            segment[:], volume = volume[: len(segment)], volume[len(segment) :]

    def files(self) -> dict[str, bytes]:
        """What the flash holds, by path. A write that MicroPython still has in its cache is not there."""
        return fat.unpack(bytearray(b"".join(self._segments)))

    def _advance(self, us: float, running: bool) -> None:
        cpu, nvic = self.cpu, self.nvic
        end = cpu.now + math.ceil(us * cpu.cycles_per_us)
        self._paused = False
        while not self._paused:
            now = cpu.now
            if now >= cpu.next_alarm:
                cpu.ring_alarms()
            if self._cause:
                return self.reset(self._cause)
            if now >= end:
                return
            until = int(min(end, cpu.next_alarm))
            if now < cpu.stalled_until:
                cpu.asleep = False
                cpu.pass_time(min(until, cpu.stalled_until))
                continue
            most = nvic.deliver() if nvic.pending else math.inf
            if cpu.asleep or not (running or cpu.in_handler):
                cpu.pass_time(until)
            elif cpu.execute(int(min(until - now, most))):
                nvic.handler_returned()

    def _request_reset(self, cause: str) -> None:
        self._cause = cause
        self.cpu.end_slice()

    def _lose_power(self) -> None:
        if not (self.backup_battery and self._power.backup_regulator_on):
            self._backup_sram.scramble(self._noise)
        if not self.backup_battery:
            for peripheral in self._rcc, self._power, self._rtc:
                peripheral.registers.clear()

    def _connect(self, console: Uart | Usb) -> None:
        if not self._console:
            self._console, console.input, console.output = console, self._input, self.output
            console.input_waiting()

    def _add_memories(self, image: Image, part: _Part) -> None:
        self._memory = bytearray(image.flash.ljust(1024 * part.flash_kib, b"\xff"))
        spans = {FILESYSTEM_START: part.filesystem_kib, _SECOND_SEGMENT: part.more_filesystem_kib}
        writable = range(FILESYSTEM_START, FILESYSTEM_SECTORS[6 if part.more_filesystem_kib else 4].stop)
        if self._memory[writable.start : writable.stop].strip(b"\xff"):
            raise InputError(f"{image.path} has code where the emulator has the filesystem")
        self.flash = Flash(self.cpu, self._memory, writable.stop)
        if self._facts.has_spare_flash:
            del self._memory[spare_flash.START - STM32_FLASH :]
            self.flash.add_spare_sectors()
        self._bus.add_memory(STM32_FLASH, self._memory, writable)
        self._segments = [self._bus.memory(STM32_FLASH + start, 1024 * kib) for start, kib in spans.items()]
        self._bus.add_ram(_RAM, 1024 * part.ram_kib)
        if part.ccm_kib:
            self._bus.add_ram(_CCM, 1024 * part.ccm_kib)
        factory = bytearray(b"\xff" * PAGE)
        struct.pack_into("12s", factory, _UNIQUE_ID, self._noise.randbytes(12))
        struct.pack_into("<H", factory, _FLASH_SIZE, part.flash_kib)
        self._bus.add_memory(_FACTORY_PAGE, factory)

    def _add_system(self) -> None:
        cpu, bus = self.cpu, self._bus
        self.nvic = Nvic(cpu, bus, self._request_reset)
        self._rcc, self._power = system.Rcc(bus), system.Power()
        self._rtc, self._backup_sram = system.Rtc(self._power), system.BackupSram(self._power)
        bus.attach(_NVIC, self.nvic)
        bus.attach(_DWT, CycleCounter(cpu))
        bus.attach(_RCC, self._rcc)
        bus.attach(_FLASH_CONTROL, self.flash)
        bus.attach(_RTC, self._rtc)
        bus.attach(_IWDG, system.Watchdog(cpu, self._request_reset))
        self._attach(_PWR, self._power)
        if self._facts.has_backup_sram:
            self._attach(_BACKUP_SRAM, self._backup_sram)
        self._attach(_RNG, system.Rng(self._noise))
        for base in _INERT.values():
            bus.attach(base, Peripheral())

    def _add_peripherals(self) -> None:
        cpu, nvic, attach = self.cpu, self.nvic, self._attach
        for number, port in enumerate(self.pins.ports.values()):
            attach(_Unit(_GPIOA + PAGE * number, Gate(AHB1, number)), port)
        dma1, dma2 = (attach(unit, Dma(self._bus, nvic, irqs)) for unit, irqs in _DMA_IRQS.items())
        timers = {
            number: attach(unit, Timer(cpu, nvic, unit.gate, unit.irq, 32 if number in _WIDE_TIMERS else 16))
            for number, unit in _TIMERS.items()
        }
        timers[1].request_dma = functools.partial(dma2.streams[_TIM1_UP_STREAM].request, _TIM1_UP_CHANNEL)
        self.tim8 = attach(_TIM8, Tim8(cpu, nvic, _TIM8.gate, _TIM8.irq, self.pins))
        timers[1].on_trigger = self.tim8.trigger
        self.adc = attach(_ADC1, Adc(cpu, _ADC1.gate))
        streams = dma1.streams + dma2.streams
        self.spis = {n: attach(unit, Spi(cpu, unit.base, unit.gate, streams)) for n, unit in _SPIS.items()}
        self.uarts = {n: attach(unit, Uart(cpu, nvic, unit.gate, unit.irq)) for n, unit in _UARTS.items()}
        for uart in self.uarts.values():
            uart.on_enable = self._connect
        self.i2cs = {n: attach(unit, I2c(cpu, unit.gate)) for n, unit in _I2CS.items()}
        self.cans = {n: attach(unit, Can(nvic, unit.irq, self.pause)) for n, unit in _CANS.items()}
        self._usb = attach(_OTG_FS, Usb(cpu, nvic, plugged=self._usb_console))

    def _attach(self, unit: _Unit, peripheral: _P) -> _P:
        self._bus.attach(unit.base, peripheral, unit.gate)
        return peripheral
