"""What a pin does over time, and what a stage's gates do together."""

import functools
import itertools
from collections.abc import Hashable
from typing import NamedTuple


class Pulses(NamedTuple):
    """A repeating waveform. Only waveforms with the same `timebase` keep their phase to each other."""

    period_s: float
    highs: tuple[tuple[float, float], ...]  # (rise, fall) within the period
    timebase: Hashable
    skipped_s: float = 0.0  # how much of its very first period was left out


Signal = int | Pulses  # 0 and 1 are steady


class Pattern(NamedTuple):
    """One period of a stage: how long each set of gates is on, in order."""

    period_s: float  # 0 if nothing switches
    steps: tuple[tuple[float, frozenset[str]], ...]
    skipped_s: float = 0.0  # how much of the very first period was left out
    from_rest: bool = True  # whether the flux of the burst before had time to go

    @property
    def opening(self) -> tuple[tuple[float, frozenset[str]], ...]:
        """The steps of the very first period."""
        ends = itertools.accumulate(seconds for seconds, _ in self.steps)
        left = [(end - self.skipped_s, on) for end, (_, on) in zip(ends, self.steps, strict=True)]
        first = next((i for i, (seconds, _) in enumerate(left) if seconds > 0), 0)
        return (left[first], *self.steps[first + 1 :])

    @property
    def gates(self) -> frozenset[str]:
        """Those that are ever on."""
        return frozenset().union(*(on for _, on in self.steps))

    def on_time_s(self, gate: str) -> float:
        return sum(seconds for seconds, on in self.steps if gate in on)

    def gaps_s(self) -> list[float]:
        return [seconds for seconds, on in self.steps if not on]


def either(a: Signal, b: Signal) -> Signal:
    """An OR gate, for two outputs of one timer."""
    if isinstance(a, Pulses) and isinstance(b, Pulses):
        return a._replace(highs=tuple(sorted(a.highs + b.highs)))
    return 1 if 1 in (a, b) else a or b


@functools.lru_cache(maxsize=4096)
def pattern(names: tuple[str, ...], signals: tuple[Signal, ...]) -> Pattern:
    steady = frozenset(name for name, signal in zip(names, signals, strict=True) if signal == 1)
    pulsed = {name: s for name, s in zip(names, signals, strict=True) if isinstance(s, Pulses)}
    if not pulsed:
        return Pattern(0.0, ((0.0, steady),))
    period_s = max(pulses.period_s for pulses in pulsed.values())
    if len({(pulses.period_s, pulses.timebase) for pulses in pulsed.values()}) > 1:
        return Pattern(period_s, ((period_s, steady | frozenset(pulsed)),))  # unrelated, so any may overlap
    edges = sorted({0.0, period_s, *(t for pulses in pulsed.values() for high in pulses.highs for t in high)})
    steps = []
    for start, end in itertools.pairwise(edges):
        on = {name for name, pulses in pulsed.items() if any(a <= start < b for a, b in pulses.highs)}
        steps.append((end - start, steady | on))
    return Pattern(period_s, tuple(steps), min(pulses.skipped_s for pulses in pulsed.values()))
