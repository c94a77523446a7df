"""Keeps the tick's period, and collects garbage at moments of its own choosing."""

import gc

from micropython import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

    from bms.drive import Drive
    from bms.estimation.soc import Estimator
    from bms.pack import Pack

LARGE_HEAP = const(64_000)  # free bytes

_TICK_MS = const(100)
_GARBAGE = const(1300)  # bytes a tick, with telemetry and the estimator at work; from the emulated Pico
_GARBAGE_PER_CELL = const(100)
_CRAMPED_HEAP = const(16_000)
_COLLECTION_MS = const(8)  # of such a heap; from the emulated STM32
_GARBAGE_SHARE = const(3)  # garbage may fill one part in this of a smaller heap's room


class Pace:
    def __init__(self, clock: Any, pack: Pack, estimator: Estimator, drive: Drive) -> None:
        self.tick_ms = self.worst_tick_ms = self.overruns = 0
        self.stalled = False  # this tick wrote to flash, so it may run long
        self.heap_free = 0  # after a recent collection
        self.began = 0  # the present tick, in ticks_ms
        self.tidy_in = 0  # ticks
        self._clock = clock
        self._deadline = 0
        self._garbage = _GARBAGE + _GARBAGE_PER_CELL * pack.cells

    def start(self) -> None:
        self.tidy()
        self._deadline = self._clock.ticks_ms()
        self.began = self._clock.ticks_add(self._deadline, -_TICK_MS)

    def begin_tick(self) -> int:
        """Returns the time since the last one began."""
        previous, self.began = self.began, self._clock.ticks_ms()
        return self._clock.ticks_diff(self.began, previous)

    def end_tick(self) -> None:
        """Sleep until the next deadline. Those are absolute, so lateness does not add up."""
        self.tidy_in -= 1
        clock = self._clock
        now = clock.ticks_ms()
        self.tick_ms = clock.ticks_diff(now, self.began)
        self._deadline = clock.ticks_add(self._deadline, _TICK_MS)
        slack_ms = clock.ticks_diff(self._deadline, now)
        if self.tick_ms > self.worst_tick_ms and not self.stalled:
            self.worst_tick_ms = self.tick_ms
        if slack_ms < 0:
            self.overruns += not self.stalled
            self._deadline, slack_ms = now, 0
        elif slack_ms > _COLLECTION_MS and self._use_idle_time():
            slack_ms = max(clock.ticks_diff(self._deadline, clock.ticks_ms()), 0)
        clock.sleep_ms(slack_ms)

    def _use_idle_time(self) -> bool:
        """Returns whether it took any."""
        if self.heap_free < _CRAMPED_HEAP:
            gc.collect()  # so that what the next tick keeps goes into crumbs, and splits no gap
        return self.heap_free < _CRAMPED_HEAP

    def tidy(self) -> bool:
        """Once `tidy_in` has run out: collect, before the heap can fill during a scan.

        Returns whether that has taken the rest of this tick.
        """
        gc.collect()
        self.heap_free = gc.mem_free()
        # What outlives a collection must stay low in the heap, or no large gap is left.
        self.tidy_in = self.heap_free // self._garbage // _GARBAGE_SHARE
        return False
