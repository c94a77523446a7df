"""Cuts a log into stretches of steady current, and tells from the voltage alone which way each flows.

The voltage jumps at a step of the current. Whatever the signs, the jump has the direction of the larger
current if that one starts there, and the opposite direction if it ends there. Between steps, the voltage
drifts in the current's direction.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

_BLOCK_ROWS = 500_000  # a longer log is taken in blocks, to save memory
_CELL_V = 3.7
_CLEAR_V = 0.005  # for each cell; above the noise of a tester or a BMS
_STEP = 0.2  # of the larger current
_HELD = 0.95  # of a stretch's first current
_TURN = 20  # times the clear voltage; a cold cell that warms itself recovers by less
_AGREEMENT = 0.8  # the sum of a stretch's jumps and drift, against the sum of their sizes
_GAP = 10  # a time step this much longer than both its neighbours hides what happened


class Stretches(NamedTuple):
    first: np.ndarray  # row
    rows: np.ndarray
    charge: np.ndarray  # moved, with the sign that the log gives it
    way: np.ndarray  # 1 if the voltage shows charge, -1 discharge, 0 neither
    carried: np.ndarray  # the current fell with no jump, as at a constant voltage, so it kept its way
    turned: np.ndarray  # the voltage went far and came back at one current, which may have changed its way


def cut(time: np.ndarray, current: np.ndarray, voltage: np.ndarray) -> Stretches:
    starts = range(0, len(time) - 1, _BLOCK_ROWS)
    blocks = [_cut(time[a:b], current[a:b], voltage[a:b], a) for a, b in pairwise([*starts, len(time)])]
    return Stretches(*map(np.concatenate, zip(*blocks, strict=True)))


def _cut(time: np.ndarray, current: np.ndarray, voltage: np.ndarray, offset: int) -> Stretches:
    clear_v = _CLEAR_V * max(float(np.median(np.abs(voltage))) / _CELL_V, 1)
    size = np.abs(current)
    before = np.append(size[0], size[:-1])
    jump, step_s = np.diff(voltage, prepend=voltage[0]), np.diff(time, prepend=time[0])
    gap = step_s > _GAP * np.maximum(np.roll(step_s, 1), np.roll(step_s, -1))
    steps = np.abs(np.diff(current, prepend=current[0])) > _STEP * np.maximum(size, before)
    starts = steps | _reversals(jump, steps, clear_v)
    starts[0] = True
    first = np.flatnonzero(starts)
    last = np.append(first[1:], len(time)) - 1

    seen = np.where(gap & (before > 0), 0, jump)[first]
    larger = size[first] >= (1 - _STEP) * before[first]
    entry = np.where(larger, seen, 0)
    leaving = np.append(np.where(before[first] >= (1 - _STEP) * size[first], -seen, 0)[1:], 0)
    # The voltage recovers from a larger current. So the drift is taken only while the current holds up,
    # and after a step down only if it is late and plain.
    rows = last - first + 1
    holds = size >= _HELD * np.repeat(size[first], rows)
    held = np.maximum.reduceat(np.where(holds, np.arange(len(time)), 0), first)
    whole, late = voltage[held] - voltage[first], voltage[held] - voltage[(first + held + 1) // 2]
    drift = np.where(larger, whole, late * (np.abs(late) > 4 * clear_v))
    total, sizes = entry + drift + leaving, np.abs(entry) + np.abs(drift) + np.abs(leaving)
    clear = (np.abs(total) > np.maximum(clear_v, _AGREEMENT * sizes)) & (total * (total + whole) > 0)
    carried = ~larger & (np.abs(jump[first]) < clear_v)

    steady = np.where(holds & (size * _HELD <= np.repeat(size[first], rows)), voltage, np.nan)
    reach = np.fmax.reduceat(steady, first) - np.fmin.reduceat(steady, first)
    turned = (reach - np.abs(whole) > _TURN * clear_v) & (size[first] > 0)
    way = np.sign(total) * (clear & ~carried & ~turned)
    return Stretches(
        first + offset, rows, np.add.reduceat(current * step_s * ~gap, first), way, carried, turned
    )


def _reversals(jump: np.ndarray, steps: np.ndarray, clear_v: float) -> np.ndarray:
    """Where the voltage leaps and turns at a steady current, as when an unsigned one changes direction."""
    size = np.abs(jump)
    resolution, noise = size[size > 0].min(initial=np.inf), np.median(np.abs(np.diff(jump)))
    leaps = size > max(3 * clear_v, 6 * noise, min(2.5 * resolution, 10 * clear_v))
    turns = (jump * np.roll(jump, 1) <= 0) & (jump * np.roll(jump, -1) >= 0)
    near_step = np.convolve(steps, np.ones(5))[2:-2] > 0  # a logger's voltage may lag behind its current
    return leaps & turns & ~near_step
