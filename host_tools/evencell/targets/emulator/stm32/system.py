"""Clocks, reset flags, the backup domain, the watchdog and the random number generator."""

import random
from collections.abc import Callable
from typing import ClassVar

from evencell.targets.emulator.stm32.bus import AHB1, APB2, Bus, Peripheral
from evencell.targets.emulator.stm32.cpu import Cpu

_CR, _PLLCFGR, _CFGR, _BDCR, _CSR = 0x00, 0x04, 0x08, 0x70, 0x74  # RCC
_RESET_TO_ENABLE = 0x20  # from a bus's reset register to its clock enable register
_OSCILLATORS_ON = {_CR: 0x1501_0001, _BDCR: 1, _CSR: 1}  # each has its ready bit just above
_SW, _SWS_SHIFT = 0b11, 2
_RMVF, _RESET_FLAGS = 1 << 24, 0xFE00_0000
_BORRSTF, _PINRSTF, _PORRSTF, _SFTRSTF, _IWDGRSTF = (1 << bit for bit in range(25, 30))
_CAUSES = {"power_on": _BORRSTF | _PORRSTF, "button": 0, "software": _SFTRSTF, "watchdog": _IWDGRSTF}

_PWR_CR, _PWR_CSR = 0x00, 0x04
_DBP, _BRR, _BRE = 1 << 8, 1 << 3, 1 << 9
_REGULATOR_READY = 0x3_4000  # VOSRDY, ODRDY and ODSWRDY

_RTC_DR, _RTC_ISR = 0x04, 0x0C
_RTC_WRITABLE, _INITS, _RSF, _INITF, _INIT = 0b111, 1 << 4, 1 << 5, 1 << 6, 1 << 7
_YEAR = 0xFF << 16

_KR, _PR, _RLR = 0x00, 0x04, 0x08  # IWDG
_START, _FEED, _UNLOCK = 0xCCCC, 0xAAAA, 0x5555
_FULL_COUNT = 0xFFF
_LSI_HZ = 32_000

_RNG_SR, _RNG_DR, _DRDY = 0x04, 0x08, 1


class Rcc(Peripheral):
    """An oscillator is ready as soon as it is on."""

    AT_RESET: ClassVar = {_CR: 0x81, _PLLCFGR: 0x2400_3010}

    def __init__(self, bus: Bus) -> None:
        super().__init__()
        self._gates = bus.gates

    def reset(self) -> None:
        kept = {_BDCR: self.registers[_BDCR], _CSR: self.registers[_CSR] & _RESET_FLAGS}
        super().reset()
        self.registers.update(kept)
        for peripheral in self._gates.values():
            peripheral.clocked = False

    def note_reset(self, cause: str) -> None:
        """Every reset pulls the reset pin low, so each sets the pin's flag too."""
        self.registers[_CSR] |= _CAUSES[cause] | _PINRSTF

    def read(self, offset: int) -> int:
        value = self.registers[offset]
        if switches := _OSCILLATORS_ON.get(offset):
            return value & ~(switches << 1) | (value & switches) << 1
        if offset == _CFGR:
            return value & ~(_SW << _SWS_SHIFT) | (value & _SW) << _SWS_SHIFT
        return value

    def write(self, offset: int, value: int) -> None:
        before = self.registers[offset]
        if offset == _CSR:
            value = value & 1 | (0 if value & _RMVF else before & _RESET_FLAGS)
        self.registers[offset] = value
        if value == before or not AHB1 - _RESET_TO_ENABLE <= offset <= APB2:
            return
        for (bus, bit), peripheral in self._gates.items():
            if bus == offset:
                peripheral.clocked = bool(value >> bit & 1)
            elif bus == offset + _RESET_TO_ENABLE and value >> bit & 1:
                peripheral.reset()


class Power(Peripheral):
    def reset(self) -> None:
        regulator = self.registers[_PWR_CSR] & _BRE  # this bit is in the backup domain
        super().reset()
        self.registers[_PWR_CSR] = regulator

    @property
    def backup_writable(self) -> bool:
        return bool(self.registers[_PWR_CR] & _DBP)

    @property
    def backup_regulator_on(self) -> bool:
        return bool(self.registers[_PWR_CSR] & _BRE)

    def read(self, offset: int) -> int:
        ready = _REGULATOR_READY | _BRR * self.backup_regulator_on
        return self.registers[offset] | ready * (offset == _PWR_CSR)


class BackupDomain(Peripheral):
    """Outlives a reset, and takes writes only once they are allowed."""

    def __init__(self, power: Power) -> None:
        super().__init__()
        self._power = power

    def reset(self) -> None:
        pass

    def write(self, offset: int, value: int) -> None:
        if self._power.backup_writable:
            self.registers[offset] = value


class BackupSram(BackupDomain):
    SIZE = 4096

    def scramble(self, noise: random.Random) -> None:
        self.registers.update({offset: noise.getrandbits(32) for offset in range(0, self.SIZE, 4)})


class Rtc(BackupDomain):
    """Enough for MicroPython to start it. The calendar stands still."""

    def read(self, offset: int) -> int:
        value = self.registers[offset]
        if offset != _RTC_ISR:
            return value
        dated = bool(self.registers[_RTC_DR] & _YEAR)
        return value & _INIT | _RTC_WRITABLE | _RSF | _INITF * bool(value & _INIT) | _INITS * dated


class Watchdog(Peripheral):
    """IWDG. It starts from its full count, and a new time-out applies from the next feed."""

    AT_RESET: ClassVar = {_RLR: _FULL_COUNT}

    def __init__(self, cpu: Cpu, request_reset: Callable[[str], None]) -> None:
        super().__init__()
        self._cpu, self._request_reset = cpu, request_reset
        self._running = self._unlocked = False

    def reset(self) -> None:
        super().reset()
        self._running = self._unlocked = False

    def write(self, offset: int, value: int) -> None:
        if offset != _KR:
            if self._unlocked:
                self.registers[offset] = value
            return
        self._unlocked = value == _UNLOCK
        if value == _START and not self._running:
            self._running = True
            self._count_from(_FULL_COUNT)
        elif value == _FEED and self._running:
            self._count_from(self.registers[_RLR])

    def _count_from(self, count: int) -> None:
        ticks = (count + 1) * (4 << self.registers[_PR])
        self._cpu.at(self._cpu.now + ticks * self._cpu.hz // _LSI_HZ, self._bite)

    def _bite(self) -> None:
        self._request_reset("watchdog")


class Rng(Peripheral):
    def __init__(self, noise: random.Random) -> None:
        super().__init__()
        self._noise = noise

    def read(self, offset: int) -> int:
        if offset == _RNG_DR:
            return self._noise.getrandbits(32)
        return _DRDY if offset == _RNG_SR else self.registers[offset]
