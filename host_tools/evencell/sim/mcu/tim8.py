"""What an STM32's TIM8 puts on its pins, after ST's RM0090. The simulator and the emulator share it."""

import functools
import operator
from collections.abc import Callable

from evencell.sim.signals import Pulses, Signal

TIMER_HZ = 168_000_000
CR1, CR2, SMCR, DIER, SR, EGR, CCMR1, CCER = 0x00, 0x04, 0x08, 0x0C, 0x10, 0x14, 0x18, 0x20
CNT, PSC, ARR, CCR1, BDTR = 0x24, 0x28, 0x2C, 0x34, 0x44
CEN = 1 << 0  # in CR1
UPDATE, BREAK = 1 << 0, 1 << 7  # the same bits in DIER, SR and EGR
UDE = 1 << 8  # in DIER
MOE = 1 << 15  # in BDTR
_CCPC, _CCUS = 1 << 0, 1 << 2  # in CR2
_SHAPING = (CR1, CR2, CCMR1, ARR, CCR1, CCR1 + 4, BDTR)  # with CCER, the registers that shape an output
_GATED_BY_ITR0 = 0b101  # all of SMCR
TIM8_FUNCTION, BREAK_PIN = 3, "A6"
TIM8_PINS = {  # the channel, and whether it is the complementary output
    "C6": (0, False),
    "A7": (0, True),
    "A5": (0, True),
    "C7": (1, False),
    "B0": (1, True),
    "B14": (1, True),
}


def dead_ticks(dtg: int) -> int:
    if not dtg & 0x80:
        return dtg
    if not dtg & 0x40:
        return (64 + (dtg & 0x3F)) * 2
    return (32 + (dtg & 0x1F)) * (16 if dtg & 0x20 else 8)


@functools.lru_cache(maxsize=1024)
def _pwm(divider: int, period: int, compare: int, dead: int, complement: bool) -> Signal:
    """Up-counting PWM mode 1. Dead time delays each rising edge."""
    period, compare = period * divider, min(compare, period) * divider
    rise, fall = (compare, period) if complement else (0, compare)
    if fall - rise == period:
        return 1
    return (
        Pulses(period / TIMER_HZ, (((rise + dead) / TIMER_HZ, fall / TIMER_HZ),), "TIM8")
        if rise + dead < fall
        else 0
    )


def _signal(pin: str, get: Callable[[int], int], prescaler: int) -> Signal:
    """What TIM8 puts on a pin that it has been given. `get` reads its registers by offset."""
    if pin not in TIM8_PINS:
        return 0
    channel, complement = TIM8_PINS[pin]
    enables, bdtr = get(CCER) >> 4 * channel & 15, get(BDTR)
    if not enables & (4 if complement else 1):
        return 0
    if enables & 0b1010 or get(CCMR1) >> 8 * channel & 0x73 != 0x60 or get(CR1) & ~CEN:
        raise NotImplementedError("only up-counting, active-high PWM mode 1 is simulated")
    if not bdtr & MOE:  # the idle level, or floating
        return get(CR2) >> 8 + 2 * channel + complement & bdtr >> 10 & 1
    both, compare = enables == 5, get(CCR1 + 4 * channel)
    if not get(CR1):  # a stopped counter holds its outputs
        return int((compare > 0) != (complement and both))
    return _pwm(prescaler + 1, get(ARR) + 1, compare, dead_ticks(bdtr & 255) * both, complement and both)


def trigger_output(get: Callable[[int], int]) -> bool:
    """A timer's TRGO. Only the master mode that passes on its enable bit is simulated."""
    return get(CR2) >> 4 & 7 == 1 and bool(get(CR1) & CEN)


@functools.lru_cache(maxsize=4096)
def _decode(pin: str, shaping: tuple[int, ...], enables: int, counting: bool, prescaler: int) -> Signal:
    in_force = dict(zip(_SHAPING, shaping, strict=True))
    in_force |= {CCER: enables, CR1: in_force[CR1] & ~CEN | counting}
    return _signal(pin, in_force.__getitem__, prescaler)


class Tim8Outputs:
    """What TIM8's outputs depend on beyond its registers: its trigger input, and the preloaded CCER.

    Only the trigger can start the counter and the outputs in the same instant. Outputs that start in any
    other way could do so anywhere in the period, so they are given the worst place, its beginning.
    """

    def __init__(self, registers: dict[int, int], base: int = 0) -> None:
        self._registers, self._base = registers, base
        self._shaping = operator.itemgetter(*(base + offset for offset in _SHAPING))
        self._triggered = False
        self._enables = 0  # the CCER bits in force
        self._starting_count = 0  # only during the instant of such a start

    @property
    def counting(self) -> bool:
        slave_mode = self._get(SMCR)
        if slave_mode not in (0, _GATED_BY_ITR0):
            raise NotImplementedError("of TIM8's slave modes, only gating by TIM1 is simulated")
        return bool(self._get(CR1) & CEN) and (self._triggered or not slave_mode)

    def _get(self, offset: int) -> int:
        return self._registers.get(self._base + offset, 0)

    def written(self) -> bool:
        """Call after each write to a register. Returns whether any output is enabled, or just was."""
        before = self._enables
        if not self._get(CR2) & _CCPC:
            self._enables = self._get(CCER)
        return bool(before or self._enables)

    def trigger(self, level: bool, refresh: Callable[[], None]) -> None:
        """TIM1's TRGO. `refresh` asks for the pins' signals."""
        if level != self._triggered:
            stood, self._triggered = not self.counting, level
            if level and self._get(CR2) & _CCUS:
                self._enables = self._get(CCER)
            self._starting_count = self._get(CNT) if stood else 0
            refresh()
            self._starting_count = 0

    def signal(self, pin: str, prescaler: int, before: Signal) -> Signal:
        """`before` is what the pin has carried until now."""
        signal = _decode(pin, self._shaping(self._registers), self._enables, self.counting, prescaler)
        if not isinstance(signal, Pulses):
            return signal
        skipped_s = self._starting_count * (prescaler + 1) / TIMER_HZ
        return Pulses(*signal[:3], before.skipped_s if isinstance(before, Pulses) else skipped_s)


def breaks(bdtr: int, level: int | None) -> bool:
    """Whether this level on the break input stops the outputs."""
    return bool(bdtr >> 12 & 1) and level == bdtr >> 13 & 1
