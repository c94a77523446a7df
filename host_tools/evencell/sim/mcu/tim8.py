"""What an STM32's TIM8 puts on its pins, after ST's RM0090. The simulator and the emulator share it."""

import functools
import operator
from collections.abc import Callable

from evencell.sim.signals import Pulses, Signal

TIMER_HZ = 168_000_000  # of most boards
CR1, CR2, SMCR, DIER, SR, EGR, CCMR1, CCMR2, CCER = 0x00, 0x04, 0x08, 0x0C, 0x10, 0x14, 0x18, 0x1C, 0x20
CNT, PSC, ARR, CCR1, BDTR = 0x24, 0x28, 0x2C, 0x34, 0x44
CEN = 1 << 0  # in CR1
UPDATE, BREAK = 1 << 0, 1 << 7  # the same bits in DIER, SR and EGR
UDE = 1 << 8  # in DIER
MOE = 1 << 15  # in BDTR
_CCPC, _CCUS = 1 << 0, 1 << 2  # in CR2
# The registers that shape an output. With CCPC set, the second kind wait for a commutation.
_SHAPING, _PRELOADED = (CR1, CR2, ARR, CCR1, CCR1 + 4, CCR1 + 8, BDTR), (CCER, CCMR1, CCMR2)
_FORCED_LOW, _PWM_1 = 0x40, 0x60  # a channel's mode, without its preload and fast bits
_MMS_ENABLE, _MMS_UPDATE = 1, 2
_GATED_BY_ITR0 = 0b101  # all of SMCR
TIM8_FUNCTION, BREAK_PIN = 3, "A6"
TIM8_PINS = {  # the channel, and whether it is the complementary output
    "C6": (0, False),
    "A7": (0, True),
    "A5": (0, True),
    "C7": (1, False),
    "B0": (1, True),
    "B14": (1, True),
    "C8": (2, False),
    "B1": (2, True),
    "B15": (2, True),
}


def dead_ticks(dtg: int) -> int:
    if not dtg & 0x80:
        return dtg
    if not dtg & 0x40:
        return (64 + (dtg & 0x3F)) * 2
    return (32 + (dtg & 0x1F)) * (16 if dtg & 0x20 else 8)


@functools.lru_cache(maxsize=1024)
def _pwm(hz: int, divider: int, period: int, compare: int, dead: int, complement: bool) -> Signal:
    """Up-counting PWM mode 1. Dead time delays each rising edge."""
    period, compare = period * divider, min(compare, period) * divider
    rise, fall = (compare, period) if complement else (0, compare)
    if fall - rise == period:
        return 1
    return Pulses(period / hz, (((rise + dead) / hz, fall / hz),), "TIM8") if rise + dead < fall else 0


def _signal(pin: str, get: Callable[[int], int], prescaler: int, hz: int) -> Signal:
    """What TIM8 puts on a pin that it has been given. `get` reads its registers by offset."""
    if pin not in TIM8_PINS:
        return 0
    channel, complement = TIM8_PINS[pin]
    enables, bdtr = get(CCER) >> 4 * channel & 15, get(BDTR)
    if not enables & (4 if complement else 1):
        return 0
    mode = (get(CCMR1) | get(CCMR2) << 16) >> 8 * channel & 0x73
    if enables & 0b1010 or mode not in (_FORCED_LOW, _PWM_1) or get(CR1) & ~CEN:
        raise NotImplementedError("only up-counting, active-high PWM mode 1 and forcing low are simulated")
    if not bdtr & MOE:  # the idle level, or floating
        return get(CR2) >> 8 + 2 * channel + complement & bdtr >> 10 & 1
    both, compare = enables == 5, get(CCR1 + 4 * channel) * (mode == _PWM_1)
    if not get(CR1):  # a stopped counter holds its outputs
        return int((compare > 0) != (complement and both))
    return _pwm(hz, prescaler + 1, get(ARR) + 1, compare, dead_ticks(bdtr & 255) * both, complement and both)


def trigger_output(get: Callable[[int], int]) -> bool:
    """A timer's TRGO between its updates."""
    return get(CR2) >> 4 & 7 == _MMS_ENABLE and bool(get(CR1) & CEN)


def triggers_on_update(get: Callable[[int], int]) -> bool:
    """Whether a timer's TRGO has a pulse at each update."""
    return get(CR2) >> 4 & 7 == _MMS_UPDATE


@functools.lru_cache(maxsize=4096)
def _decode(pin: str, values: tuple[int, ...], counting: bool, prescaler: int, hz: int) -> Signal:
    in_force = dict(zip(_SHAPING + _PRELOADED, values, strict=True))
    in_force[CR1] = in_force[CR1] & ~CEN | counting
    return _signal(pin, in_force.__getitem__, prescaler, hz)


class Tim8Outputs:
    """What TIM8's outputs depend on beyond its registers: its trigger input, and the preloaded bits.

    Only the trigger can start the counter and the outputs in the same instant. Outputs that start in any
    other way could do so anywhere in the period, so they are given the worst place, its beginning.
    """

    def __init__(self, registers: dict[int, int], base: int = 0, hz: int = TIMER_HZ) -> None:
        self._registers, self._base, self._hz = registers, base, hz
        self._shaping = operator.itemgetter(*(base + offset for offset in _SHAPING))
        self._triggered = False
        self._in_force = (0, 0, 0)  # of the preloaded registers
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
        before = self._in_force
        if not self._get(CR2) & _CCPC:
            self._commutate()
        return bool(before[0] or self._in_force[0])

    def _commutate(self) -> None:
        self._in_force = tuple(map(self._get, _PRELOADED))

    def trigger(self, level: bool, refresh: Callable[[], None]) -> None:
        """TIM1's TRGO. `refresh` asks for the pins' signals."""
        if level != self._triggered:
            stood, self._triggered = not self.counting, level
            if level and self._get(CR2) & _CCUS:
                self._commutate()
            self._starting_count = self._get(CNT) if stood else 0
            refresh()
            self._starting_count = 0

    def signal(self, pin: str, prescaler: int, before: Signal) -> Signal:
        """`before` is what the pin has carried until now."""
        values = self._shaping(self._registers) + self._in_force
        signal = _decode(pin, values, self.counting, prescaler, self._hz)
        if not isinstance(signal, Pulses):
            return signal
        skipped_s = self._starting_count * (prescaler + 1) / self._hz
        return Pulses(*signal[:3], before.skipped_s if isinstance(before, Pulses) else skipped_s)


def breaks(bdtr: int, level: int | None) -> bool:
    """Whether this level on the break input stops the outputs."""
    return bool(bdtr >> 12 & 1) and level == bdtr >> 13 & 1
