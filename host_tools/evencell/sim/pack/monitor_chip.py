"""A register-level BQ76PL536A, from TI's datasheet SLUSAD3C.

Where the datasheet is silent or disagrees with itself, the model takes the harder reading.
"""

import functools
import math
import operator
import struct
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from evencell.sim.clock import NEVER

if TYPE_CHECKING:
    from evencell.sim.pack.monitor_stack import Stack

INPUTS = 6  # for cells
BROADCAST = 0x3F
BLANK_OTP = bytes(12)

ALERT, FAULT, COV_CELLS, CUV_CELLS = 0x20, 0x21, 0x22, 0x23
ADC_CONTROL, IO_CONTROL, CB_CTRL, CB_TIME, CONVERT = 0x30, 0x31, 0x32, 0x33, 0x34
SHADOW, ADDRESS, RESET, FUNCTION, IO_CONFIG = 0x3A, 0x3B, 0x3C, 0x40, 0x41
_RESULTS_END, _COMPARATORS, _OTP_END = 0x13, slice(0x42, 0x48), 0x4C
_NEVER_WRITE = (0x3D, 0x3F)  # TEST_SELECT and E_EN
_WRITABLE = {ADC_CONTROL: 0x7F, IO_CONTROL: 0xC7, CB_CTRL: 0x3F, CB_TIME: 0xBF}
_SHADOW_BITS = bytes.fromhex("3C 81 BF 9F 9F 9F FF FF FF FF FF FF")
_UNLOCK_KEY, _RELOAD_KEY, _RESET_KEY = 0x35, 0x27, 0xA5

_ASSIGNED, _FAULTED, _ALERTED, _UVLO, _CBT, _DRDY = 0x80, 0x40, 0x20, 0x04, 0x02, 0x01  # in DEVICE_STATUS
_NO_ADDRESS, _SLEPT, OT1 = 0x80, 0x04, 0x01  # in ALERT
I_FAULT, _POR, BAD_CRC, _CUV, _COV = 0x20, 0x08, 0x04, 0x02, 0x01  # in FAULT
_FORCE = 0x10  # in both
_ADC_ON, _TS2, _TS1, _GPAI = 0x40, 0x20, 0x10, 0x08  # in ADC_CONTROL
_SLEEP = 0x04  # in IO_CONTROL
_MINUTES = 0x80  # in CB_TIME
_GPAI_IS_BRICK = 0x10  # in FUNCTION
_CRCNOFLT = 0x80  # in IO_CONFIG

_OT_RATIOS = (9, 0.2, 0.2244, 0.2488, 0.2712, 0.2956, 0.3156, 0.3356, 0.3556, 0.3712, 0.3866, 0.4, 9, 9, 9, 9)
_CELL_COUNTS_PER_V, _BRICK_COUNTS_PER_V = 2621.28, 491.495
_BRICK_LOW_V = 0.03  # the brick reads this much under the cells' sum
_CHANNEL_US, _ADC_WAKE_US = 6, 500
_RESET_US = 400
_POWER_ON_US = 70_000
_UVLO_V = 7.2  # it locks out at 5 to 5.6 V, but nothing is promised under this supply
_POWER_ON_V = 5.0  # 4 to 5 V
_RESULTS = struct.Struct(">9H")  # the brick, six cells and two thermistors
_FULL_SCALE = 16383


@functools.cache
def _thresholds(function: int, cov: int, cuv: int, heat: int) -> tuple[int, float, float, float, float]:
    """How many cells the comparators watch, their highest and lowest volts, and each thermistor's ratio."""
    return (
        INPUTS - (function >> 2 & 3),
        9.0 if cov & 0x80 else 2.0 + 0.05 * (cov & 0x3F),
        -9.0 if cuv & 0x80 else 0.7 + 0.1 * (cuv & 0x1F),
        _OT_RATIOS[heat & 15],
        _OT_RATIOS[heat >> 4],
    )


class _Conversion(NamedTuple):
    """What a conversion does, for as long as the pins and the registers stay as they are."""

    levels: list[float]  # in counts, before noise, of the channels that are measured
    arrange: Callable[[tuple[int, ...]], tuple[int, ...]]  # see _arrangement
    may_clip: bool
    duration_us: int


@functools.cache
def _arrangement(cells: int, channels: int, brick_selected: bool) -> "operator.itemgetter[tuple[int, ...]]":
    """Picks the results from the measured counts, followed by the last results and a zero."""
    brick = channels & 1
    measured = [*range(1, cells + 1), *[0] * (brick and brick_selected), *[7] * (channels >> 1 & 1)]
    measured += [8] * (channels >> 2)
    places = [measured.index(result) if result in measured else len(measured) + result for result in range(9)]
    if brick and not brick_selected:
        places[0] = -1
    return operator.itemgetter(*places)


class Chip:
    def __init__(self, stack: "Stack", otp: bytes, offsets_v: list[float]) -> None:
        self.cell_v = [0.0] * INPUTS
        self.brick_v = 0.0
        self.ts_ratio = [0.0, 0.0]
        self._stack = stack
        self._clock = stack.clock
        self._otp = otp
        self._offsets_v = offsets_v
        self._bleed_timer = self._clock.alarm(self._bleed_expired)
        self.bleeding = 0
        self._locked_out = self._unpowered = False
        self.reset()
        self.awake_us: float = 0

    def reset(self) -> None:
        self.registers = bytearray(FUNCTION) + self._otp + bytearray(0x200)
        self.registers[ALERT], self.registers[FAULT] = _NO_ADDRESS, _POR
        self.address = 0
        self.awake_us = self._clock.now_us + _RESET_US
        self.converted_us = 0
        self._unlocked = False
        self._clearing = {ALERT: 0, FAULT: 0}
        self._since_us: dict[tuple[int, int], int] = {}
        self._counts: tuple[int, ...] = (0,) * 9
        self._conversion: _Conversion | None = None
        self._bleed_expired()

    def power_on_reset(self) -> None:
        self.reset()
        self.awake_us = NEVER if self._unpowered else self._clock.now_us + _POWER_ON_US

    def show(self, cell_v: list[float], brick_v: float, ts_ratio: list[float]) -> None:
        """New levels on the analog pins."""
        self.cell_v, self.brick_v, self.ts_ratio = cell_v, brick_v, ts_ratio
        self._conversion = None
        if brick_v < _UVLO_V or self._locked_out:
            self._watch_supply()
        self._compare()

    def _watch_supply(self) -> None:
        """Locked out, it still answers, but does not convert, compare or bleed. Lower still, it resets."""
        self._locked_out = self.brick_v < _UVLO_V
        if self._unpowered != (self.brick_v < _POWER_ON_V):
            self._unpowered = not self._unpowered
            self.power_on_reset()
        self._since_us.clear()
        self._control(CB_CTRL, 0)

    def raises(self, register: int) -> bool:
        """Its FAULT or ALERT output, which DEVICE_STATUS shows too."""
        if self._since_us:
            self._compare()
        hidden = BAD_CRC if register == FAULT and self.registers[IO_CONFIG] & _CRCNOFLT else 0
        return bool(self.registers[register] & ~hidden)

    def read(self, first: int, count: int) -> bytearray:
        registers = self.registers
        if self._since_us:
            self._compare()
        converting = self._clock.now_us < self.converted_us
        if converting and first < _RESULTS_END and first + count > 1:
            self._stack.complain("results read during a conversion")
        registers[0] = (
            (_ASSIGNED if self.address else 0)
            | (_FAULTED if registers[FAULT] and self.raises(FAULT) else 0)
            | (_ALERTED if registers[ALERT] else 0)
            | (_UVLO if self._locked_out else 0)
            | (_CBT if self.bleeding else 0)
            | (0 if converting else _DRDY)
        )
        return registers[first : first + count]

    def write(self, register: int, value: int) -> None:
        registers, unlocked = self.registers, self._unlocked
        self._unlocked = register == SHADOW and value == _UNLOCK_KEY
        if register == CONVERT:
            if value & 1:
                self._convert()
            return
        self._conversion = None
        if register in (ALERT, FAULT):
            self._clear(register, value)
        elif register in _WRITABLE:
            self._control(register, value & _WRITABLE[register])
        elif register == ADDRESS and 0 < value & 0x3F < BROADCAST:
            self.address = value & 0x3F
            registers[ADDRESS] = _ASSIGNED | self.address
        elif register == RESET and value == _RESET_KEY:
            self.reset()
        elif register == SHADOW and value == _RELOAD_KEY:
            registers[FUNCTION:_OTP_END] = self._otp
        elif FUNCTION <= register < _OTP_END and unlocked:
            registers[register] = value & _SHADOW_BITS[register - FUNCTION]
            self._compare()
        elif register in _NEVER_WRITE:
            self._stack.complain(f"write to register {register:#x}, which can destroy the chip")

    def _control(self, register: int, value: int) -> None:
        registers = self.registers
        if register == CB_CTRL and self._locked_out:
            value = 0
        before, registers[register] = registers[register], value
        if register == IO_CONTROL and value & ~before & _SLEEP:
            registers[ALERT] |= _SLEPT
        if register != CB_CTRL:
            return
        seconds = (registers[CB_TIME] & 0x3F) * (60 if registers[CB_TIME] & _MINUTES else 1)
        if value and not before and seconds:  # only zero to non-zero starts the timer
            self._bleed_timer.set(self._clock.now_us + seconds * 1e6)
        if not value:
            self._bleed_timer.set(NEVER)
        self._bleed(value if self._bleed_timer.due_us < NEVER else 0)

    def _bleed_expired(self) -> None:
        self._bleed_timer.set(NEVER)
        self._bleed(0)

    def _bleed(self, mask: int) -> None:
        if mask != self.bleeding:
            self._stack.before_bleed_change()
            self.bleeding = mask

    def _clear(self, register: int, value: int) -> None:
        """A flag clears only on a 1 and then a 0, which also restarts its delay."""
        self._stack.before_clearing()
        cleared = self._clearing[register] & ~value
        self._clearing[register] = value & ~_FORCE
        self.registers[register] = self.registers[register] & ~cleared & ~_FORCE | value & _FORCE
        if register == ALERT and not self.address:
            self.registers[ALERT] |= _NO_ADDRESS
        for bit, cells in (_COV, COV_CELLS), (_CUV, CUV_CELLS):
            if cleared & bit:
                self._since_us.pop((register, bit), None)
                if register == FAULT:
                    self.registers[cells] = 0
        self._compare()

    def _convert(self) -> None:
        stack = self._stack
        if self.registers[IO_CONTROL] & _SLEEP or stack.frozen:
            return
        stack.before_conversion()
        if self._locked_out:
            return
        levels, arrange, may_clip, duration_us = self._conversion or self._prepare()
        counts = arrange((*map(math.trunc, map(operator.add, levels, stack.noise)), *self._counts, 0))
        if may_clip:
            counts = tuple(min(max(count, 0), _FULL_SCALE) for count in counts)
        self._counts = counts
        _RESULTS.pack_into(self.registers, 1, *counts)
        self.converted_us = done_us = self._clock.now_us + duration_us
        if done_us > stack.ready_us:
            stack.ready_us = done_us

    def _prepare(self) -> _Conversion:
        registers = self.registers
        control, brick_selected = registers[ADC_CONTROL], bool(registers[FUNCTION] & _GPAI_IS_BRICK)
        cells, channels = (control & 7) + 1 if control & 7 < INPUTS else 1, control >> 3 & 7
        levels = [
            volts * _CELL_COUNTS_PER_V for volts in map(operator.add, self.cell_v[:cells], self._offsets_v)
        ]
        if control & _GPAI and brick_selected:
            levels.append((self.brick_v - _BRICK_LOW_V) * _BRICK_COUNTS_PER_V)
        if control & _TS1:
            levels.append((self.ts_ratio[0] * 33046 - 2) * (registers[IO_CONTROL] & 1))
        if control & _TS2:
            levels.append((self.ts_ratio[1] * 33068 - 9) * (registers[IO_CONTROL] >> 1 & 1))
        margin = self._stack.most_noise
        self._conversion = _Conversion(
            levels,
            _arrangement(cells, channels, brick_selected),
            min(levels) < margin or max(levels) > _FULL_SCALE - margin,
            _CHANNEL_US * (cells + channels.bit_count() + 1) + (0 if control & _ADC_ON else _ADC_WAKE_US),
        )
        return self._conversion

    def _compare(self) -> None:
        """The comparators, which need no conversion."""
        registers = self.registers
        if registers[IO_CONTROL] & _SLEEP or self._locked_out:
            return
        cov, cov_delay, cuv, cuv_delay, heat, heat_delay = registers[_COMPARATORS]
        count, high_v, low_v, first_hot, second_hot = _thresholds(registers[FUNCTION], cov, cuv, heat)
        watched = self.cell_v[:count]
        hot = (self.ts_ratio[0] > first_hot, self.ts_ratio[1] > second_hot)
        if not (self._since_us or max(watched) > high_v or min(watched) < low_v or True in hot):
            return
        over = sum(1 << i for i, volts in enumerate(watched) if volts > high_v)
        under = sum(1 << i for i, volts in enumerate(watched) if volts < low_v)
        comparators = (_COV, over, cov_delay, COV_CELLS), (_CUV, under, cuv_delay, CUV_CELLS)
        for bit, cells, delay, detail in comparators:
            if self._flag(FAULT, bit, bool(cells), (delay & 0x1F) * (100_000 if delay & 0x80 else 100)):
                registers[detail] |= cells
            elif not registers[FAULT] & bit:
                registers[detail] = 0
        for i in 0, 1:
            self._flag(ALERT, OT1 << i, hot[i] and bool(registers[IO_CONTROL] >> i & 1), heat_delay * 10_000)

    def _flag(self, register: int, bit: int, present: bool, delay_us: int) -> bool:
        if not present:
            if self._since_us.pop((register, bit), None) is not None and not delay_us:
                self.registers[register] &= ~bit  # without a delay, a flag does not latch
            return False
        if self._clock.now_us - self._since_us.setdefault((register, bit), self._clock.now_us) < delay_us:
            return False
        self.registers[register] |= bit
        return True
