"""The flyback equalizer (Energies 2017, 10, 1482): the fullest cell feeds the whole pack."""

import math

from micropython import const

from bms.balancing.balancer import Balancer, Wave

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from bms.pack import Pack

_DIODE_MV = const(500)
_DCM_MARGIN = const(0.95)  # the share of a period within which the core must reset
_SIGMAS = const(2)  # by which a spread must exceed its uncertainty to start a run
_SOURCE_ABOVE_EMPTY_MV = const(200)
_OVERFULL_MV = const(50)  # above the lowest cell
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
    _left_mas = 0  # of this pass's target
    _pass_ms = 0
    _source_ma = 0

    def _exceeds(self, pack: Pack, least_bp: int, sigmas: int) -> bool:
        spread = max(pack.soc) - min(pack.soc)
        return pack.soc_ready and spread > max(least_bp, sigmas * pack.soc_difference_sigma)

    def _is_overfull(self, pack: Pack) -> bool:
        """One cell keeps the pack from charging, however unsure the others' SOC is."""
        return self._protection.is_active("overvoltage") and self._spread_mv(pack) > _OVERFULL_MV

    def _worth_starting(self, pack: Pack) -> bool:
        return self._is_overfull(pack) or self._exceeds(pack, self._s.balance_start_bp, _SIGMAS)

    def _worth_continuing(self, pack: Pack) -> bool:
        return self._is_overfull(pack) or self._exceeds(pack, self._s.balance_stop_bp, _SIGMAS // 2)

    def _balancing(self, pack: Pack, dt_ms: int) -> str:
        self._left_mas -= self._source_ma * dt_ms // 1000
        self._pass_ms += dt_ms
        return super()._balancing(pack, dt_ms)

    def _aim(self, pack: Pack) -> None:
        if self.state != "balancing" or self._left_mas <= 0 or self._pass_ms >= 1000 * self._s.pass_limit_s:
            self._choose(pack)

    def _choose(self, pack: Pack) -> None:
        soc, cells = pack.soc, pack.cells
        self._source = pack.highest_cell if self._is_overfull(pack) else list(soc).index(max(soc))
        # The source gets its share back, so it must give N/(N-1) times its excess; the paper omits this.
        excess_bp = (cells * soc[self._source] - sum(soc)) // (cells - 1)
        self._left_mas = excess_bp * self._capacity_mah * 36 // 100
        self._pass_ms = 0

    def _refusal(self, pack: Pack) -> str:
        s = self._s
        if pack.highest_mv >= s.full_mv and not self._is_overfull(pack):
            return "cell %d is at its upper limit" % (pack.highest_cell + 1)
        floor_mv = s.empty_mv + _SOURCE_ABOVE_EMPTY_MV
        if pack.soc[self._source] < s.source_min_bp or pack.cell_mv[self._source] < floor_mv:
            return "source cell %d is at its floor" % (self._source + 1)
        return ""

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

    def _plan(self, pack: Pack) -> bool:
        circuit, hz = self._circuit, self._s.frequency_hz
        on_us = int(self._on_time_s(pack) * 1e6)
        if not on_us:
            return False
        self.requests[0] = Wave(hz, 1000 * on_us, _DEAD_NS, first=(self._source,), second=(), held=())
        mv = pack.cell_mv[self._source]
        droop = 1 - circuit["loop_mohm"] * on_us / (3000 * circuit["magnetizing_uh"])
        self._source_ma = round(mv * on_us * droop * on_us * hz / (2e6 * circuit["magnetizing_uh"]))
        back_ma = self._source_ma * circuit["efficiency_pct"] // 100 * mv // pack.total_mv
        for i in range(pack.cells):
            pack.stage_ma[i] = back_ma
        pack.stage_ma[self._source] -= self._source_ma
        return True
