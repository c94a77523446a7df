"""STM32F4: waves made by TIM8, with its dead time and break input.

pyb.Timer rounds dead time down and lets stopped outputs float, so this sets the registers (ST's RM0090).

The start and the lease are hardware too. TIM8 holds back what is written to its outputs' enable and mode
bits until its trigger input rises, which ST calls a commutation. That input comes from TIM1:
- At the start, it rises as TIM1 is enabled, and starts TIM8's counter in the same instant. Two writes from
  Python would be microseconds apart, which can be longer than a pulse.
- From then on, it rises if TIM1 overflows for want of being rewound, and the bits that wait hold all outputs
  low. That needs no DMA, whose clock MicroPython turns off some time after an SPI transfer.

Channel 3 repeats channel 2, for boards on which an LED has every pin of CH2N.
"""

import time

import pyb
import uctypes
from machine import Pin
from micropython import const

from bms import ports

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

_LEASE_MS = const(300)

# Each timer as an array of words. A register's full address would be a long integer, which takes heap.
_WORDS = (uctypes.ARRAY, uctypes.UINT32 | 18)
_TIM1: Any = uctypes.struct(0x40010000, _WORDS)  # type: ignore[arg-type]
_TIM8: Any = uctypes.struct(0x40010400, _WORDS)  # type: ignore[arg-type]
_CR1 = const(0x00 // 4)
_CR2 = const(0x04 // 4)
_SMCR = const(0x08 // 4)
_SR = const(0x10 // 4)
_EGR = const(0x14 // 4)
_CCMR1 = const(0x18 // 4)
_CCMR2 = const(0x1C // 4)
_CCER = const(0x20 // 4)
_CNT = const(0x24 // 4)
_PSC = const(0x28 // 4)
_ARR = const(0x2C // 4)
_CCR1 = const(0x34 // 4)
_CCR2 = const(0x38 // 4)
_CCR3 = const(0x3C // 4)
_BDTR = const(0x44 // 4)

_MOE = const(0x8000)
_PAIR_1 = const(0x05)  # in CCER: CH1 and CH1N
_PAIR_2 = const(0x50)
_COMPLEMENTS = const(0x44)
_MAIN_OUTPUTS = const(0x111)  # without their complements, which OSSR then holds low
_BROKEN = const(0x80)  # in SR: BIF
_OVERFLOWED = const(0x01)  # in TIM1's SR: UIF
_ENABLE_IS_TRIGGER = const(0x10)  # in TIM1's CR2: MMS = 001
_OVERFLOW_IS_TRIGGER = const(0x20)  # MMS = 010
_COUNT_WHILE_TRIGGERED = const(0x05)  # in SMCR: gated mode, from ITR0, which is TIM1
_OUTPUTS_AT_TRIGGER = const(0x05)  # in CR2: CCPC and CCUS, so CCER and the modes wait until the trigger rises
_PWM_1_WITH_PRELOAD = const(0x6868)  # in CCMR1 and CCMR2, on both channels of each
_FORCED_LOW_WITH_PRELOAD = const(0x4848)
_TIM8_FUNCTION = const(3)  # of its pins
_BREAK_HIGH_IDLE_LOW = const(0x3C00)  # BKP, BKE, OSSR, OSSI


def _dead_time(ticks: int) -> int:
    """The DTG code for at least this many ticks."""
    for prefix, step, base, codes in (
        (0x00, 1, 0, 128),
        (0x80, 2, 64, 64),
        (0xC0, 8, 32, 32),
        (0xE0, 16, 32, 32),
    ):
        code = max((ticks + step - 1) // step - base, 0)
        if code < codes:
            return prefix | code
    raise ValueError("dead time too long")


class Stage:
    """spec[1] is the pins of CH1, CH1N, CH2 and CH2N that this stage uses, None for the others."""

    _running = 0  # CCER bits of all stages; they share the frequency and dead time
    _first_count = 0  # where in its period a burst begins

    def __init__(self, index: int, spec: tuple, trip: str) -> None:
        self._outputs = [ports.pin(name) if name else None for name in spec[1]]
        self._enabled = self._period_us = 0
        self._clock = pyb.Timer(8, prescaler=0, period=0xFFFF).source_freq()
        _TIM8[_CR1] = _TIM8[_CR2] = _TIM8[_CCER] = 0  # CR2: both outputs idle low
        _TIM8[_BDTR] = _BREAK_HIGH_IDLE_LOW
        ports.pin(trip, Pin.ALT, Pin.PULL_DOWN, alt=_TIM8_FUNCTION)
        pyb.Timer(1, prescaler=self._clock // 10_000 - 1, period=10 * _LEASE_MS - 1)

    def start(self, wave: tuple) -> None:
        self._run(wave, _PAIR_1 if self._outputs[0] else _PAIR_2, 0, True)

    def _run(self, wave: tuple, enable: int, steady: int, bridge: bool = False) -> None:
        """Start the outputs with these CCER bits. With `steady`, CH1 stays high.

        A bridge starts with half a pulse: from rest, a whole one would give twice the steady flux.
        """
        hz, on_ns, dead_ns = wave[:3]
        mhz = self._clock // 1_000_000
        divider = self._clock // hz // 0xFFFE + 1
        period = (self._clock // divider // hz + 1) & ~1
        dead = (dead_ns * mhz + 999) // 1000
        # Dead time delays a rising edge only where the channel has both its outputs on.
        rise = dead if enable & _COMPLEMENTS else 0
        compare = (rise + on_ns * mhz // 1000) // divider if on_ns else period // 2
        if compare >= period:
            raise ValueError("wave does not fit its period")
        self._period_us = 1_000_000 // hz + 1
        if not Stage._running:
            _TIM8[_PSC] = divider - 1
            _TIM8[_ARR] = period - 1
            _TIM8[_CCR1] = 0xFFFF if steady else compare
            _TIM8[_CCR2] = _TIM8[_CCR3] = compare
            _TIM8[_BDTR] = _BREAK_HIGH_IDLE_LOW | _dead_time(dead)
            _TIM8[_SR] = 0
            rise //= divider
            Stage._first_count = (rise + compare) // 2 if bridge else rise
        for i, output in enumerate(self._outputs):
            if output and enable >> 2 * i & 1:
                output.init(Pin.ALT, Pin.PULL_DOWN, alt=_TIM8_FUNCTION)
        self._enabled = enable
        self._change_to(Stage._running | enable)

    def _change_to(self, enable: int) -> None:
        """Cut all outputs at once, and start these afresh. None can join or leave a running timer cleanly."""
        broken = Stage._running and not self.renew()
        _TIM8[_BDTR] &= ~_MOE
        _TIM8[_CR1] = _TIM8[_CR2] = _TIM8[_CCER] = 0
        if Stage._running:
            time.sleep_us(self._period_us // 2)  # a bridge's flux needs a quarter period to go
        Stage._running = enable
        if enable and not broken:
            _TIM1[_CR1] = _TIM1[_CNT] = _TIM1[_SR] = 0
            _TIM1[_CR2] = _ENABLE_IS_TRIGGER
            _TIM8[_CCMR1] = _TIM8[_CCMR2] = _PWM_1_WITH_PRELOAD
            _TIM8[_EGR] = 1  # load the prescaler and the compare values
            _TIM8[_CNT] = Stage._first_count
            _TIM8[_SMCR] = _COUNT_WHILE_TRIGGERED
            _TIM8[_CR2] = _OUTPUTS_AT_TRIGGER
            _TIM8[_CCER] = enable | (enable & _PAIR_2) << 4
            _TIM8[_CR1] = 1
            _TIM8[_BDTR] |= _MOE
            if _TIM8[_SR] & _BROKEN:  # a trip while the outputs were off counts too
                _TIM8[_BDTR] &= ~_MOE
            _TIM1[_CR1] = 1  # the first edge
            _TIM8[_SMCR] = 0
            _TIM8[_CCMR1] = _TIM8[_CCMR2] = _FORCED_LOW_WITH_PRELOAD
            _TIM8[_CCER] = _MAIN_OUTPUTS
            _TIM1[_CR2] = _OVERFLOW_IS_TRIGGER

    def renew(self) -> bool:
        """False if the hardware has stopped."""
        _TIM1[_CNT] = 0
        return _TIM8[_BDTR] & _MOE != 0 and not _TIM1[_SR] & _OVERFLOWED

    def stop(self) -> None:
        self._change_to(Stage._running & ~self._enabled)
        self._enabled = 0
        for output in self._outputs:
            if output:
                ports.low(output)

    def _finish_period(self, steady: int) -> None:
        """No more first pulses; the second phase stays on, and a diode ends its current."""
        _TIM8[_CCR2] = _TIM8[_CCR3] = 0
        if not steady:
            _TIM8[_CCR1] = 0
        time.sleep_us(2 * self._period_us)
