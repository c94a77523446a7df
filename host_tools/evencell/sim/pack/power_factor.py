"""The charger's mains current, one switching cycle at a time, through an LC input filter."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

DAMPING_OHM = 1000.0  # across the filter's inductor
CHOKE_OHM = 2.0  # in series with it
_STEPS = 8  # in each of the on-time and the off-time
_SETTLE_CYCLES = 1
_HARMONICS = 40


class Supply(NamedTuple):
    mains_v: float
    mains_hz: float
    filter_h: float
    filter_f: float
    primary_h: float
    reflected_v: float  # the window and its diode, seen from the primary
    bridge_v: float = 0.0


class Line(NamedTuple):
    watts: float
    power_factor: float  # real over apparent power, with the switching ripple in the rms current
    thd: float  # harmonics 2 to 40
    discontinuous: bool  # the core reset in every period


class Waveform(NamedTuple):
    times_s: np.ndarray
    steps_s: np.ndarray  # for how long each sample stands
    volts: np.ndarray
    amps: np.ndarray
    discontinuous: bool


def waveform(supply: Supply, period_s: float, on_s: Callable[[float], float], cycles: int = 2) -> Waveform:
    """`on_s` gives the on-time of the period that starts at a time; 0 is a rising zero crossing.

    One mains cycle settles the filter, and the next `cycles` are measured.
    """
    crest_v, omega = math.sqrt(2) * supply.mains_v, 2 * math.pi * supply.mains_hz
    start_s, end_s = _SETTLE_CYCLES / supply.mains_hz, (_SETTLE_CYCLES + cycles) / supply.mains_hz
    choke_a = filter_v = core_a = 0.0
    discontinuous = True
    rows = []
    for period in range(math.ceil(end_s / period_s)):
        time_s = period * period_s
        closed_s = on_s(time_s)
        for closed, dt_s in (True, closed_s / _STEPS), (False, (period_s - closed_s) / _STEPS):
            for _ in range(_STEPS if dt_s else 0):
                middle_s = time_s + dt_s / 2
                mains_v = crest_v * math.sin(omega * middle_s)
                # The midpoint rule: half a step to find the slopes, then a whole one along them.
                drawn_a = math.copysign(core_a, filter_v) * closed
                line_a = choke_a + (mains_v - filter_v) / DAMPING_OHM
                middle_v = filter_v + (line_a - drawn_a) * dt_s / 2 / supply.filter_f
                core_v = max(abs(middle_v) - supply.bridge_v, 0) if closed else -supply.reflected_v
                core_step_a = core_v * dt_s / supply.primary_h
                choke_step_a = (mains_v - middle_v - CHOKE_OHM * choke_a) * dt_s / supply.filter_h
                drawn_a = math.copysign(core_a + core_step_a / 2, middle_v) * closed
                line_a = choke_a + choke_step_a / 2 + (mains_v - middle_v) / DAMPING_OHM
                filter_v += (line_a - drawn_a) * dt_s / supply.filter_f
                choke_a += choke_step_a
                core_a = max(core_a + core_step_a, 0)
                time_s += dt_s
                if start_s <= middle_s < end_s:
                    rows.append((middle_s, dt_s, mains_v, line_a))
        discontinuous &= not core_a
    times, weights, volts, amps = np.array(rows).T
    return Waveform(times, weights, volts, amps, discontinuous)


def measure(supply: Supply, period_s: float, on_s: Callable[[float], float], cycles: int = 2) -> Line:
    """The figures of that `waveform`."""
    times, steps_s, volts, amps, discontinuous = waveform(supply, period_s, on_s, cycles)
    weights, omega = steps_s / steps_s.sum(), 2 * math.pi * supply.mains_hz
    watts = float(weights @ (volts * amps))
    spectrum = [abs((weights * amps) @ np.exp(-1j * n * omega * times)) for n in range(1, _HARMONICS + 1)]
    apparent = math.sqrt((weights @ volts**2) * (weights @ amps**2))
    return Line(watts, watts / apparent, math.hypot(*spectrum[1:]) / float(spectrum[0]), discontinuous)
