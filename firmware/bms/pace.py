"""Keeps the tick's period, and collects garbage at moments of its own choosing."""

import gc

from micropython import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

LARGE_HEAP = const(64_000)  # free bytes

_TICK_MS = const(100)
_GARBAGE = const(1300)  # bytes a tick, with telemetry and the estimator at work; from the emulated Pico
_GARBAGE_PER_CELL = const(100)
_LATEST_TICKS = const(32)  # which leaves a dozen cells room to wait out a whole frame of the estimator
_CRAMPED_HEAP = const(16_000)
_COLLECTION_MS = const(8)  # of such a heap; from the emulated STM32
_GARBAGE_SHARE = const(3)  # garbage may fill one part in this of a smaller heap's room
_COLLECTIONS_PER_COUNT = const(16)  # counting a large heap's free blocks takes 7 ms
_CRUMBS = const(400)  # free blocks among the loaded code; measured
_CRUMBS_A_TICK = const(24)  # that a busy one leaves among its garbage; measured
_BUSY_MS = const(5)


class Pace:
    def __init__(self, clock: Any, cells: int) -> None:
        self.tick_ms = self.worst_tick_ms = self.overruns = 0
        self.stalled = False  # this tick wrote to flash, so it may run long
        self.heap_free = 0  # after a recent collection
        self.began = 0  # the present tick, in ticks_ms
        self.tidy_in = 0  # ticks
        self._clock = clock
        self._deadline = 0
        self._garbage = _GARBAGE + _GARBAGE_PER_CELL * cells
        self._uncounted = 0  # collections
        self._crumbs = 0  # to be filled
        self._patience = 0  # ticks

    def start(self) -> None:
        self.tidy(False)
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
        elif slack_ms > _COLLECTION_MS and (self.heap_free < _CRAMPED_HEAP or self.tick_ms >= _BUSY_MS):
            self._use_idle_time()
            slack_ms = max(clock.ticks_diff(self._deadline, clock.ticks_ms()), 0)
        clock.sleep_ms(slack_ms)

    def _use_idle_time(self) -> None:
        if self.heap_free < _CRAMPED_HEAP:
            gc.collect()  # so that what the next tick keeps goes into crumbs, and splits no gap
        elif self.heap_free >= LARGE_HEAP:
            if self._uncounted >= _COLLECTIONS_PER_COUNT:
                self._count_free()
            # Every search for a larger block starts at the lowest free one, so fill the crumbs down there.
            sum(map(float, range(self._crumbs // 2)))
            self._crumbs = _CRUMBS_A_TICK

    def tidy(self, busy: bool) -> bool:
        """Once `tidy_in` has run out: collect, before the heap can fill during a scan.

        On an RP2040's large heap that takes some 9 ms, so it waits for a tick that is not `busy` if there is
        room. Returns whether it has taken the rest of this tick.
        """
        if busy and self.tidy_in > -self._patience:
            return False
        gc.collect()
        self._crumbs = _CRUMBS
        self._uncounted += 1
        if self.heap_free < LARGE_HEAP:
            self._count_free()
        until_full = self.heap_free // self._garbage
        if self.heap_free < LARGE_HEAP:  # what outlives a collection must stay low, or no large gap is left
            self.tidy_in, self._patience = until_full // _GARBAGE_SHARE, 0
            return False
        self.tidy_in = min(until_full, _LATEST_TICKS)
        self._patience = until_full - self.tidy_in
        return True

    def _count_free(self) -> None:
        self.heap_free, self._uncounted = gc.mem_free(), 0
