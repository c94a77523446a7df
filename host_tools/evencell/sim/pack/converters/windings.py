"""The periodic steady state of half-bridges whose windings share a core, with their dead times.

A period has four parts: the odd cells conduct, a gap, the even cells, a gap. Each part is linear, and solved
exactly. In a gap, a winding's current runs on through the body diode that opposes it, or else it stops.
Which of these happens to each winding is searched for; given that, all currents are linear in the voltages.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from evencell.errors import EvencellError
from evencell.sim.pack.converters import BODY_DIODE_V

LONE_CLAMP_V = 12.0  # across a lone last cell's winding, in place of an even cell; assumed
_OPEN_OHM = 1e6  # that winding, while the even cells conduct
_GAP_STEP_S = 0.45e-6  # a longer gap is taken in steps, because a current may stop and then start again
_MOST_CHOICES = 2000  # a search takes a few for each winding
_SLACK = 1e-7  # in amperes or volts, so that rounding cannot undo a choice
_STOPS, _UP, _DOWN = 0, 1, -1  # what a winding's current does in a step of a gap; up is into the even cell


class Timing(NamedTuple):
    odd_s: float
    even_s: float
    dead_s: float


class Windings:
    """A winding's current is positive out of its odd cell. `ohms` has the loop through each cell."""

    def __init__(
        self, timing: Timing, magnetizing_h: float, leakage_h: float, ohms: tuple[float, ...]
    ) -> None:
        lone, steps = len(ohms) % 2, math.ceil(timing.dead_s / _GAP_STEP_S)
        odd, even = np.array(ohms[::2]), np.array(ohms[1::2] + (_OPEN_OHM,) * lone)
        either = (odd + (ohms[1::2] + ohms[-1:] * lone)) / 2
        count = len(odd)
        self._period_s, self._step_s = sum(timing) + timing.dead_s, timing.dead_s / (steps or 1)
        self._leakage_h, self._odd_of = leakage_h, list(range(0, 2 * count, 2)) * 2 * steps
        # Every quantity is a row over the inputs: the cells' voltages, then the windings' in each step.
        inputs = np.eye(2 * count * (1 + steps))
        even_v = -inputs[1 : 2 * count : 2] * (even < _OPEN_OHM)[:, None]
        gaps = [(self._step_s, either, inputs[count * i : count * (i + 1)]) for i in range(2, 2 + 2 * steps)]
        parts = [(timing.odd_s, odd, inputs[: 2 * count : 2]), *gaps[:steps], (timing.even_s, even, even_v)]
        amps, charges = _periodic(magnetizing_h + leakage_h * np.eye(count), parts + gaps[steps:])
        self._charges = np.empty((2 * count, len(inputs)))
        self._charges[::2], self._charges[1::2] = -charges[0], charges[1 + steps]
        in_gaps = [i for i in range(1, len(charges)) if i != 1 + steps]
        self._before, self._after = (
            amps[[i + end for i in in_gaps]].reshape(-1, len(inputs)) for end in (0, 1)
        )
        self._choices = (_UP,) * count * steps + (_DOWN,) * count * steps  # at balance; then the last to hold
        self._rows = functools.lru_cache(32)(self._solve)

    def currents_a(self, volts: list[float]) -> list[float]:
        """The mean current into each cell."""
        padded = [max(each, 0) for each in volts] + [LONE_CLAMP_V] * (len(volts) % 2)
        given, cells, gaps = np.array([*padded, BODY_DIODE_V]), len(padded), len(self._choices)
        for _ in range(_MOST_CHOICES):
            values = (self._rows(self._choices) @ given).tolist()
            after, across = values[cells + gaps : cells + 2 * gaps], values[cells + 2 * gaps :]
            if not self._mend_choice(padded, after, across):
                break
        else:
            raise EvencellError("the half-bridge's model found no steady state for these [circuit] values")
        # In a gap a current changes at once, against a cell and its diode, and then holds.
        per_amp_s, step_s = self._leakage_h / (max(padded[:2]) + BODY_DIODE_V), self._step_s
        for odd, first, last in zip(self._odd_of, values[cells : cells + gaps], after, strict=True):
            carried = last * step_s + (first - last) * min(abs(first - last) * per_amp_s, step_s) / 2
            values[odd + (carried > 0)] += abs(carried)
        if gaps and cells > len(volts):  # the lone winding's diode goes on after the gap, against two cells
            values[cells - 2] += min(after[gaps // 2 - 1], 0) ** 2 * per_amp_s / 4
        return [coulombs / self._period_s for coulombs in values[: len(volts)]]

    def _mend_choice(self, volts: list[float], after: list[float], across: list[float]) -> bool:
        """Changes the first choice that its own result contradicts. For a passive circuit, that must end."""
        for i, (choice, odd) in enumerate(zip(self._choices, self._odd_of, strict=True)):
            if choice * after[i] < -_SLACK:
                better = _STOPS
            elif choice == _STOPS and across[i] < -volts[odd + 1] - BODY_DIODE_V - _SLACK:
                better = _UP
            elif choice == _STOPS and across[i] > volts[odd] + BODY_DIODE_V + _SLACK:
                better = _DOWN
            else:
                continue
            self._choices = (*self._choices[:i], better, *self._choices[i + 1 :])
            return True
        return False

    def _solve(self, choices: tuple[int, ...]) -> np.ndarray:
        """Each cell's charge; the currents before and after each step of a gap, and the voltages in it.

        These are rows over the cells' voltages and a diode's.
        """
        cells, gaps = len(self._charges), len(choices)
        left, right = np.eye(gaps), np.zeros((gaps, cells + 1))
        for i, (choice, odd) in enumerate(zip(choices, self._odd_of, strict=True)):
            if choice == _STOPS:
                left[i], right[i, :cells] = self._after[i, cells:], -self._after[i, :cells]
            else:
                right[i, [odd + (choice == _UP), cells]] = -choice
        across = np.linalg.solve(left, right)
        inputs = np.vstack([np.eye(cells, cells + 1), across])
        return np.vstack([self._charges @ inputs, self._before @ inputs, self._after @ inputs, across])


def _periodic(
    henries: np.ndarray, parts: list[tuple[float, np.ndarray, np.ndarray]]
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The currents at each edge, and the charges in each part: its time, resistances and voltages."""
    steps = [(_decay(henries, ohms, seconds), volts / ohms[:, None]) for seconds, ohms, volts in parts]
    kept, added = np.eye(len(henries)), np.zeros_like(steps[0][1])
    for decay, final in steps:
        kept, added = decay @ kept, final + decay @ (added - final)
    amps = [np.linalg.solve(np.eye(len(henries)) - kept, added)]
    for decay, final in steps:
        amps.append(final + decay @ (amps[-1] - final))
    return np.array(amps), [
        (volts * seconds - henries @ (amps[i + 1] - amps[i])) / ohms[:, None]
        for i, (seconds, ohms, volts) in enumerate(parts)
    ]


def _decay(henries: np.ndarray, ohms: np.ndarray, seconds: float) -> np.ndarray:
    """What is left of the windings' currents after this long, with no voltage to drive them."""
    root = np.sqrt(ohms)
    time_constants_s, modes = np.linalg.eigh(henries / np.outer(root, root))
    return (modes * np.exp(-seconds / abs(time_constants_s))) @ modes.T * root / root[:, None]
