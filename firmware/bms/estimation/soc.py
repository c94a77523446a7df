"""State of charge for every cell. docs/state-of-charge.md has the method.

Each tick only counts charge. Now and then a frame takes the counts and one scan's voltages, and the ticks
that follow pass it through each cell's filter.
"""

from array import array

from micropython import const

from bms.estimation.filters import Filters
from bms.estimation.kernels import STAGE_BIAS_MA, count_stage

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from bms.pack import Pack
    from bms.settings import Settings

_TICK_MS = const(100)
_CELLS_PER_TICK = const(3)
_SHORTEST_MS = const(950)  # between frames
_HURRY_MS = const(3000)  # after waking, while the pack may still be at rest
_PATIENCE_MS = const(6000)  # for a usable scan, before a frame goes ahead without voltages
_SIGMA_BITS = const(14)


class Estimator:
    """`offset_ma` is the current sensor's likely offset; without it, up to 0.01 C is taken."""

    def __init__(self, model: tuple, cells: int, capacity_mah: int, offset_ma: int = 0) -> None:
        offset_c = offset_ma / capacity_mah or min(0.01, 0.003 + 30 / capacity_mah)
        self._filters = Filters(model, cells, capacity_mah, offset_c)
        self._cells = cells
        self._period_ms = _SHORTEST_MS if cells <= 4 else min(200 * cells, 12000)
        self._patience_ms = _PATIENCE_MS
        self._next = cells  # the cell whose turn it is; `cells` between frames
        self._pack: Pack | None = None  # once there are estimates
        self._elapsed_ms = self._mas = self._mams = self._stage_ms = self._frame_bias = 0
        self._stage_sums = array("I", bytes(4 * cells))
        self._frame_sums = array("I", bytes(4 * cells))
        self._frame_mv = array("H", bytes(2 * cells))

    def configure(self, settings: Settings) -> None:
        self._filters.full_mv = settings.full_mv

    def update(self, pack: Pack, dt_ms: int) -> None:
        # Ampere-milliseconds and the rest apart, so that 1000 A stays a small integer.
        current_ma = pack.current_ma
        mams = self._mams + current_ma % 1000 * dt_ms
        self._mas += current_ma // 1000 * dt_ms + mams // 1000
        self._mams = mams % 1000
        self._elapsed_ms += dt_ms
        if pack.stage_active:
            count_stage(self._stage_sums, pack.stage_ma, self._cells, dt_ms)
            self._stage_ms += dt_ms

        if self._next < self._cells:
            self._serve(pack)
        elif pack.fresh and pack.quiet:
            hurry = self._filters.age_ms < _HURRY_MS and (self._elapsed_ms >= _SHORTEST_MS or not self._pack)
            if hurry or self._elapsed_ms >= self._period_ms:
                self._begin(pack, True)
        elif self._elapsed_ms >= self._period_ms + self._patience_ms:
            # A wait that varies cannot fall into step with a stage's pauses and miss them all.
            self._patience_ms = _PATIENCE_MS + (self._patience_ms + 1700) % 3000
            self._begin(pack, False)

    def is_in_a_frame(self) -> bool:
        """Whether the last update or the next passes cells through their filters."""
        serving_ms = _TICK_MS * ((self._cells + _CELLS_PER_TICK - 1) // _CELLS_PER_TICK)
        return self._next < self._cells or self._elapsed_ms < serving_ms + _TICK_MS // 2

    def saved(self) -> list[int]:
        """For each cell, SOC x 16384 + sigma, both in 0.01 %. Empty while there is nothing to save."""
        pack = self._pack
        if not pack:
            return [soc << _SIGMA_BITS | sigma for soc, sigma in self._filters.restored]
        return [soc << _SIGMA_BITS | sigma for soc, sigma in zip(pack.soc, pack.soc_sigma)]

    def restore(self, saved: list[int]) -> None:
        """Offer what `saved` returned, before the first update. What does not fit the pack is ignored."""
        if len(saved) == self._cells and all(
            isinstance(n, int) and 0 <= n >> _SIGMA_BITS <= 10000 for n in saved
        ):
            self._filters.restored = [divmod(n, 1 << _SIGMA_BITS) for n in saved]

    def _begin(self, pack: Pack, measured: bool) -> None:
        self._stage_sums, self._frame_sums = self._frame_sums, self._stage_sums
        self._frame_bias = STAGE_BIAS_MA * self._stage_ms
        self._frame_mv[:] = pack.cell_mv
        self._filters.begin(pack, self._elapsed_ms, self._mas, self._stage_ms > 0, measured)
        self._elapsed_ms = self._mas = self._stage_ms = self._next = 0
        if self._cells == 1:  # a larger pack waits a tick, to keep this one short
            self._serve(pack)

    def _serve(self, pack: Pack) -> None:
        filters = self._filters
        sums = self._frame_sums
        first = self._next
        self._next = min(first + _CELLS_PER_TICK, self._cells)
        for cell in range(first, self._next):
            filters.step(pack, cell, self._frame_mv[cell], sums[cell] - self._frame_bias)
            sums[cell] = 0
        if self._next == self._cells and filters.awake:
            pack.soc_difference_sigma = min(filters.difference * 99 // 70, 10000)  # times the root of 2
            lowest = min(pack.soc)
            pack.limiting_cell = list(pack.soc).index(lowest)
            pack.pack_soc = 10000 * lowest // max(lowest + 10000 - max(pack.soc), 1)
            pack.soc_ready = True
            self._pack = pack
