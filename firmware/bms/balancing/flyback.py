"""The flyback equalizer (Energies 2017, 10, 1482): the fullest cell feeds the whole pack."""

import math

from micropython import const

from bms.balancing.balancer import Balancer, Wave
from bms.balancing.charge import left_and_room_bp

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from bms.pack import Pack

_DIODE_MV = const(500)
_DCM_MARGIN = const(0.95)  # the share of a period within which the core must reset
_START_SIGMA_PCT = const(200)  # of its uncertainty, which a spread must exceed to start a run
_STOP_SIGMA_PCT = const(50)
_BLIND_BP = const(300)  # with more uncertainty, as on a flat curve, equal estimates mean little
_SOURCE_ABOVE_EMPTY_MV = const(200)
_OVERFULL_MV = const(50)  # above the lowest cell
_MEAN_LOOKS = const(32)  # about seconds, over which the pack's current is averaged
_RESTING_SHARE = const(50)  # under C/50 is rest, after which a charge is expected
_SLOWEST_SHARE = const(10)  # and a plan allows for C/10 at least
_IN_TIME_PCT = const(70)  # of the time that is left, for the estimates' errors and the pauses
_DEAD_NS = const(100)  # there is no second phase, so any will do


class Controller(Balancer):
    SETTINGS = (
        ("balance_start_bp", 40, 10, 5000, "SOC spread that starts balancing, 0.01 %"),
        ("balance_stop_bp", 15, 5, 2500, "SOC spread that ends it"),
        ("recover_s", 10, 1, 3600, "rest before the end is judged"),
        ("pass_limit_s", 120, 5, 3600, "longest pass before choosing again"),
        ("source_min_bp", 500, 0, 9000, "least SOC of a source cell"),
        ("frequency_hz", 2000, 2000, 50000, "switching frequency"),
        ("on_limit_us", 230, 1, 240, "longest on-time"),
        ("peak_limit_ma", 10000, 500, 30000, "most winding current"),
    )
    ORDER = (("balance_stop_bp", "balance_start_bp", 5),)

    _source = 0
    _over_bp: list[int] = []  # what each cell has to give
    _way = 0  # while a plan runs: 1 to have the cells full together, -1 to have them empty together
    _mean_ma = 0
    _left_mas = 0  # of this pass's target
    _pass_ms = 0
    _source_ma = 0

    def _think(self, pack: Pack, dt_ms: int) -> None:
        self._mean_ma += (pack.current_ma - self._mean_ma) // _MEAN_LOOKS
        self._weigh(pack)
        super()._think(pack, dt_ms)

    def _weigh(self, pack: Pack) -> None:
        """Charge that a cell has too much of at both ends moves at once.

        The rest will have to move back, so it waits for as long as it can still be moved before the end that
        the pack is heading for. A pack that turns round before then has lost nothing.
        """
        left, room = left_and_room_bp(pack, range(pack.cells))
        least_left, most_room = min(left), max(room)
        over_bottom, over_top = [bp - least_left for bp in left], [most_room - bp for bp in room]
        way = -1 if self._mean_ma * _RESTING_SHARE < -self._capacity_mah else 1
        over, to_go_bp = (over_top, min(room)) if way > 0 else (over_bottom, least_left)
        if way != self._way:
            known = max(over) > max(self._s.balance_start_bp, pack.soc_difference_sigma)
            self._way = way if known and sum(over) > self._movable_bp(pack, to_go_bp) else 0
        elif max(over) <= self._s.balance_stop_bp:
            self._way = 0
        self._over_bp = over if self._way else list(map(min, over_bottom, over_top))

    def _movable_bp(self, pack: Pack, to_go_bp: int) -> int:
        """What the sources can be counted on to give while the pack's current moves this much."""
        pace_ma = max(abs(self._mean_ma), self._capacity_mah // _SLOWEST_SHARE)
        return to_go_bp * self._drawn_ma(pack, self._on_time_s(pack) * 1e6) // pace_ma * _IN_TIME_PCT // 100

    def _exceeds(self, pack: Pack, least_bp: int, sigma_pct: int) -> bool:
        surely = self._way != 0 or max(self._over_bp) > max(
            least_bp, sigma_pct * pack.soc_difference_sigma // 100
        )
        return self._is_overfull(pack) or (pack.soc_ready and surely)

    def _is_overfull(self, pack: Pack) -> bool:
        """One cell keeps the pack from charging, however unsure the others' SOC is."""
        return self._protection.is_active("overvoltage") and self._spread_mv(pack) > _OVERFULL_MV

    def _worth_starting(self, pack: Pack) -> bool:
        start_bp = self._s.balance_start_bp
        if max(self._over_bp) > start_bp or pack.soc_difference_sigma > _BLIND_BP:
            self._hindrance = "SOC too uncertain"
        elif max(pack.soc) - min(pack.soc) > start_bp:
            self._hindrance = "the charge would have to move back"
        return self._exceeds(pack, start_bp, _START_SIGMA_PCT)

    def _worth_continuing(self, pack: Pack) -> bool:
        return self._exceeds(pack, self._s.balance_stop_bp, _STOP_SIGMA_PCT)

    def _balancing(self, pack: Pack, dt_ms: int) -> str:
        self._left_mas -= self._source_ma * dt_ms // 1000
        self._pass_ms += dt_ms
        return super()._balancing(pack, dt_ms)

    def _aim(self, pack: Pack) -> None:
        if self.state != "balancing" or self._left_mas <= 0 or self._pass_ms >= 1000 * self._s.pass_limit_s:
            self._choose(pack)

    def _choose(self, pack: Pack) -> None:
        over, cells = self._over_bp, pack.cells
        self._source = pack.highest_cell if self._is_overfull(pack) else over.index(max(over))
        # The source gets its share back, so it must give N/(N-1) times its excess; the paper omits this.
        excess_bp = (cells * over[self._source] - sum(over)) // (cells - 1)
        self._left_mas = excess_bp * self._capacity_mah * 36 // 100
        self._pass_ms = 0

    def _refusal(self, pack: Pack) -> str:
        s = self._s
        for cell, mv in enumerate(pack.cell_mv):  # the source gives more than it gets back
            if mv >= s.full_mv and cell != self._source and not self._is_overfull(pack):
                return "cell %d is at its upper limit" % (cell + 1)
        floor_mv = s.empty_mv + _SOURCE_ABOVE_EMPTY_MV
        if pack.soc[self._source] < s.source_min_bp or pack.cell_mv[self._source] < floor_mv:
            return "source cell %d is at its floor" % (self._source + 1)
        return self.misfit(pack)

    def misfit(self, pack: Pack) -> str:
        return "" if int(self._on_time_s(pack) * 1e6) else "no pulse lets the core reset"

    def _on_time_s(self, pack: Pack) -> float:
        """The longest on-time within the cap, the peak limit and discontinuous conduction."""
        s, circuit = self._s, self._circuit
        volts, henry = pack.cell_mv[self._source] / 1000, circuit["magnetizing_uh"] / 1e6
        # on * (1 + V/Vr) + 2 C L / on must fit in the period; the second term charges the snubber.
        a = 1 + volts * 1000 * pack.cells / (pack.total_mv + _DIODE_MV)
        period = _DCM_MARGIN / s.frequency_hz
        root = period * period - 8 * a * circuit["snubber_nf"] / 1e9 * henry
        longest = (period + math.sqrt(root)) / (2 * a) if root > 0 else 0
        on = min(longest, s.on_limit_us / 1e6, s.peak_limit_ma / 1000 * henry / volts)
        return on if on >= (period - longest * a) / a else 0  # too short a pulse cannot reset the core either

    def _drawn_ma(self, pack: Pack, on_us: float) -> int:
        uh, mv = self._circuit["magnetizing_uh"], pack.cell_mv[self._source]
        droop = 1 - self._circuit["loop_mohm"] * on_us / (3000 * uh)
        return round(mv * on_us * droop * on_us * self._s.frequency_hz / (2e6 * uh))

    def _plan(self, pack: Pack) -> bool:
        circuit, hz = self._circuit, self._s.frequency_hz
        on_us = int(self._on_time_s(pack) * 1e6)
        if not on_us:  # a wave takes zero for half of the period, and a rule may replace `_refusal`
            return False
        self.requests[0] = Wave(hz, 1000 * on_us, _DEAD_NS, first=(self._source,), second=(), held=())
        mv = pack.cell_mv[self._source]
        self._source_ma = self._drawn_ma(pack, on_us)
        back_ma = self._source_ma * circuit["efficiency_pct"] // 100 * mv // pack.total_mv
        for i in range(pack.cells):
            pack.stage_ma[i] = back_ma
        pack.stage_ma[self._source] -= self._source_ma
        return True
