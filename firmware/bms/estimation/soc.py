"""State of charge for every cell. docs/state-of-charge.md has the method.

Each tick only counts charge. Now and then a frame takes the counts and one scan's voltages, and the ticks
that follow pass it through the filters, cell by cell.
"""

from array import array

from micropython import const

from bms.estimation.filters import Filters
from bms.estimation.kernels import count_stage
from bms.estimation.learning import LearningFilters

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from bms.pack import Pack
    from bms.settings import Settings

_MV = const(10)
_TICK_MS = const(100)
_FEW_CELLS = const(4)
_MANY_CELLS = const(48)
_SHORTEST_MS = const(950)  # between frames
_MS_PER_CELL = const(500)
_MS_PER_CELL_OF_MANY = const(1000)
_LONGEST_MS = const(30000)
_HURRY_S = const(3)  # after waking, while the pack may still be at rest
_PATIENCE_MS = const(6000)  # for a usable scan, before a frame goes ahead without voltages
_SIGMA_BITS = const(14)
_EMPTY_BAND_MV = const(20)
_LOW_BP = const(2500)  # a fuller pack that sags to its empty voltage is overloaded, not empty


class Estimator:
    """`offset_ma` is the current sensor's likely offset; without it, up to 0.01 C is taken."""

    def __init__(self, model: tuple, cells: int, capacity_mah: int, offset_ma: int = 0) -> None:
        offset_c = offset_ma / capacity_mah or min(0.01, 0.003 + 30 / capacity_mah)
        self._filters = (LearningFilters or Filters)(model, cells, offset_c)  # a small board may not learn
        self._cells = cells
        self._capacity_mah = capacity_mah
        per_cell_ms = _MS_PER_CELL if cells <= _FEW_CELLS else _MS_PER_CELL_OF_MANY
        self._period_ms = min(_SHORTEST_MS + per_cell_ms * (cells - 1), _LONGEST_MS)
        # A few cells leave time in a tick for two, and very many would take too long one by one.
        self._per_tick = 1 if _FEW_CELLS < cells <= _MANY_CELLS else 2
        self._measured = False  # whether the last frame had voltages; if not, the next scan starts one
        self._turn = cells  # how many cells this frame has served
        self._gave_way = False
        self._pack: Pack | None = None  # once there are estimates
        self._elapsed_ms = self._mas = self._mams = 0
        self._stage_mams = array("i", bytes(4 * cells))
        self._frame_mv = array("H", bytes(2 * cells))

    def configure(self, settings: Settings) -> None:
        self._filters.set_ends(settings.empty_mv, settings.full_mv)

    def update(self, pack: Pack, dt_ms: int) -> None:
        self._count(pack, dt_ms)
        if self._turn < self._cells:
            self._serve(pack, self._per_tick)
        elif pack.fresh and pack.quiet:
            hurry = self._elapsed_ms >= _SHORTEST_MS and self._filters.waking.age_s < _HURRY_S
            if hurry or not self._measured or self._elapsed_ms >= self._period_ms:
                self._begin(pack, True)
        elif self._pack and self._elapsed_ms >= self._period_ms + _PATIENCE_MS:
            self._begin(pack, False)

        if pack.sample_ms or pack.quiet:
            cells = self._filters.cells
            prompt = pack.current_ma * (cells.prompt_per_c // _MV) // self._capacity_mah
            pack.load_drop_mv = prompt + cells.lagging // _MV
        if 0 < pack.lowest_mv <= self._filters.empty_mv + _EMPTY_BAND_MV and pack.pack_soc < _LOW_BP:
            pack.pack_soc = 0

    def is_in_a_frame(self) -> bool:
        """Whether the last update or the next passes cells through their filters."""
        serving_ms = _TICK_MS * (self._cells // self._per_tick)
        return self._turn < self._cells or self._elapsed_ms < serving_ms + _TICK_MS // 2

    def saved(self) -> list[int]:
        """For each cell, SOC x 16384 + sigma, both in 0.01 %; then what has been learned, if anything."""
        pack = self._pack
        if not pack:
            return self._filters.restored
        socs = [soc << _SIGMA_BITS | sigma for soc, sigma in zip(pack.soc, pack.soc_sigma)]
        return socs + self._filters.learned(pack)

    def restore(self, saved: list[int]) -> None:
        """Offer what `saved` returned, before the first update. What does not fit the pack is ignored."""
        if len(saved) in (self._cells, 2 * self._cells) and all(
            isinstance(n, int) and 0 <= n >> _SIGMA_BITS <= 10000 for n in saved
        ):
            self._filters.restore(saved, self._cells)

    def _count(self, pack: Pack, dt_ms: int) -> None:
        # Ampere-milliseconds and the rest apart, so that 1000 A stays a small integer.
        current_ma = pack.current_ma
        mams = self._mams + current_ma % 1000 * dt_ms + pack.missed_mams
        self._mas += current_ma // 1000 * dt_ms + mams // 1000
        self._mams = mams % 1000
        self._elapsed_ms += dt_ms
        if pack.stage_active:
            count_stage(self._stage_mams, pack.stage_ma, self._cells, dt_ms)

    def _begin(self, pack: Pack, measured: bool) -> None:
        dt_ms, mas = (self._elapsed_ms, self._mas) if self._pack else (1, 0)
        self._measured = measured
        self._c_per_mams = 1 / self._capacity_mah / dt_ms
        self._frame_mv[:] = pack.cell_mv
        mean_c = self._c_per_mams * mas * 1000
        self._filters.begin(pack, dt_ms, mean_c, pack.current_ma / self._capacity_mah, measured)
        self._elapsed_ms = self._mas = self._turn = 0
        self._serve(pack, 1)

    def _serve(self, pack: Pack, count: int) -> None:
        # A tick in which a stage pauses is long already. Never twice running: a stage may fail to start.
        self._gave_way = pack.quiet and pack.stage_active and not self._gave_way
        if self._gave_way:
            return
        filters = self._filters
        first, self._turn = self._turn, min(self._turn + count, self._cells)
        for cell in range(first, self._turn):
            filters.step(pack, cell, self._frame_mv[cell], self._stage_mams[cell] * self._c_per_mams)
            self._stage_mams[cell] = 0
        if self._turn == self._cells:
            filters.end(pack, pack.current_ma / self._capacity_mah)
            self._pack = pack
