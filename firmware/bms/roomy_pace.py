"""The pace on a board with a large heap, whose collections are long enough to need planning."""

import gc

from micropython import const

from bms.pace import LARGE_HEAP, Pace

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

    from bms.drive import Drive
    from bms.estimation.soc import Estimator
    from bms.pack import Pack

_LATEST_TICKS = const(32)  # which leaves a dozen cells room to wait out a whole frame of the estimator
_COLLECTIONS_PER_COUNT = const(16)  # counting a large heap's free blocks takes 7 ms
_CRUMBS = const(400)  # free blocks among the loaded code; measured
_CRUMBS_A_TICK = const(24)  # that a busy one leaves among its garbage; measured
_BUSY_MS = const(5)


class RoomyPace(Pace):
    def __init__(self, clock: Any, pack: Pack, estimator: Estimator, drive: Drive) -> None:
        super().__init__(clock, pack, estimator, drive)
        self._pack, self._estimator, self._drive = pack, estimator, drive
        self._uncounted = 0  # collections
        self._crumbs = 0  # to be filled
        self._patience = 0  # ticks

    def tidy(self) -> bool:
        """A collection takes an RP2040 some 20 ms, so it waits for a light tick if the heap has the room."""
        if self.heap_free < LARGE_HEAP:
            return super().tidy()
        is_busy = self._estimator.is_in_a_frame() or self._drive.is_around_a_pause(self._pack)
        if is_busy and self.tidy_in > -self._patience:
            return False
        gc.collect()
        self._crumbs = _CRUMBS
        self._uncounted += 1
        until_full = self.heap_free // self._garbage
        self.tidy_in = min(until_full, _LATEST_TICKS)
        self._patience = until_full - self.tidy_in
        return True

    def _use_idle_time(self) -> bool:
        if self.heap_free < LARGE_HEAP:
            return super()._use_idle_time()
        if self.tick_ms < _BUSY_MS:
            return False
        if self._uncounted >= _COLLECTIONS_PER_COUNT:
            self.heap_free, self._uncounted = gc.mem_free(), 0
        # Every search for a larger block starts at the lowest free one, so fill the crumbs down there.
        sum(map(float, range(self._crumbs // 2)))
        self._crumbs = _CRUMBS_A_TICK
        return True
