"""Watches whether a balancing run gets anywhere."""

from micropython import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from bms.pack import Pack

_EFFECT_PCT = const(3)  # of a cell's capacity, drawn between two looks for an effect
_MAS_PER_MAH_PCT = const(36)
_LEAST_FALL_MV = const(3)  # that this must cause; above the monitor's noise
_GROWN_MV = const(20)  # more than a light load adds
_LEVEL_S = const(900)  # without a new lowest spread, a run has levelled off
_LEVEL_S_PER_AH = const(1500)  # larger cells move slower


class Progress:
    def __init__(self, capacity_mah: int) -> None:
        self._capacity_mah = capacity_mah
        self._run_s = self._best_s = self._best_mv = 0
        self._lap_s = self._lap_mas = self._lap_mv = 0
        self._watched = self._watched_mv = self._watched_spread_mv = self._drawn_mas = 0

    def start_run(self) -> None:
        self._run_s = self._best_s = self._lap_s = 0

    def count_time(self, pack: Pack, dt_ms: int, limit_h: int) -> str:
        """Returns a complaint once the time is up. That starts again whenever the spread has fallen."""
        seconds, spread_mv = (dt_ms + 500) // 1000, pack.highest_mv - pack.lowest_mv
        self._run_s += seconds
        if not self._lap_s or spread_mv <= self._lap_mv - _LEAST_FALL_MV:
            self._lap_s, self._lap_mas, self._lap_mv = 0, 0, spread_mv
        elif spread_mv > self._lap_mv + _GROWN_MV:  # as it does in a charge; it has to fall from here
            self._lap_mv = spread_mv
        self._lap_s += seconds
        if self._lap_mas <= _EFFECT_PCT * _MAS_PER_MAH_PCT * self._capacity_mah:
            self._lap_mas += seconds * (max(pack.stage_ma) - min(pack.stage_ma))
        elif self._lap_s > 3600 * limit_h:
            self._lap_s = 0
            return "not balanced within balance_limit_h"
        return ""

    def note_spread(self, spread_mv: int, still_wide: bool) -> None:
        if spread_mv < self._best_mv or still_wide:
            self._best_mv, self._best_s = spread_mv, self._run_s

    def has_levelled_off(self) -> bool:
        """The monitor's own offsets can keep a balanced pack from ever reading as one."""
        return self._run_s - self._best_s > _LEVEL_S + self._capacity_mah * (_LEVEL_S_PER_AH // 100) // 10

    def look_away(self) -> None:
        self._drawn_mas = 0

    def look_for_effect(self, pack: Pack, dt_ms: int, nearly_level: bool) -> str:
        """A cell that gives up charge must sink against the others. Returns a complaint if it does not."""
        spread_mv = pack.highest_mv - pack.lowest_mv
        if not self._drawn_mas:
            self._watched = pack.highest_cell
            self._watched_mv, self._watched_spread_mv = self._above_mean_mv(pack), spread_mv
        excess_ma = sum(pack.stage_ma) // pack.cells - pack.stage_ma[self._watched]
        self._drawn_mas = self._drawn_mas + excess_ma * dt_ms // 1000 if excess_ma > 0 else 0
        if self._drawn_mas > _EFFECT_PCT * _MAS_PER_MAH_PCT * self._capacity_mah:
            self._drawn_mas = 0
            # An offset can make the wrong cell look the highest, and then only the spread falls.
            narrows = not nearly_level and self._watched_spread_mv - spread_mv >= _LEAST_FALL_MV
            if not narrows and self._watched_mv - self._above_mean_mv(pack) < _LEAST_FALL_MV:
                return "cell %d does not fall" % (self._watched + 1)
        return ""

    def _above_mean_mv(self, pack: Pack) -> int:
        return pack.cell_mv[self._watched] - pack.total_mv // pack.cells
