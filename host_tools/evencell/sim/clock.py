"""Simulated time, in microseconds, and the alarms that hang on it."""

import math
import operator
from collections.abc import Callable

NEVER = math.inf
_DUE = operator.attrgetter("due_us")


class Alarm:
    def __init__(self, clock: "Clock", ring: Callable[[], None]) -> None:
        self.due_us: float = NEVER
        self.ring = ring
        self._clock = clock

    def set(self, due_us: float) -> None:
        self.due_us = due_us
        if due_us < self._clock.next_us:
            self._clock.next_us = due_us


class Clock:
    def __init__(self) -> None:
        self.now_us = 0
        self.next_us: float = NEVER  # no alarm is due before this
        self._alarms: list[Alarm] = []

    def alarm(self, ring: Callable[[], None]) -> Alarm:
        """Alarms due together ring in the order that they were made."""
        self._alarms.append(Alarm(self, ring))
        return self._alarms[-1]

    def remove(self, alarm: Alarm) -> None:
        self._alarms.remove(alarm)

    def advance(self, us: int) -> None:
        """An alarm may raise, which leaves the time at that alarm."""
        end_us = self.now_us + us
        while self.next_us <= end_us:
            first = min(self._alarms, key=_DUE)
            self.next_us = first.due_us
            if first.due_us <= end_us:
                if first.due_us > self.now_us:
                    self.now_us = math.ceil(first.due_us)
                first.due_us = NEVER
                first.ring()
        if end_us > self.now_us:
            self.now_us = end_us
