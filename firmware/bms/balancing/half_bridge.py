"""The coupled half-bridge equalizer (Shang 2019): odd and even cells' switches alternate, open loop."""

import math

from micropython import const

from bms.balancing.balancer import Balancer, spread_settings

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from bms.pack import Pack
    from bms.settings import Settings

_ODD_BIAS_MV = const(11)  # how low the lone last cell of an odd count settles


class Controller(Balancer):
    SETTINGS = spread_settings(15, 4) + (
        ("frequency_hz", 5000, 2000, 20000, "switching frequency"),
        ("dead_time_ns", 200, 50, 2000, "both gates low, at each edge"),
        ("peak_limit_ma", 5000, 500, 30000, "refuse a higher predicted peak"),
    )
    CANNOT_OVERSHOOT = True

    def configure(self, settings: Settings) -> None:
        hz, circuit = settings.frequency_hz, self._circuit
        self._wave = (hz, 0, settings.dead_time_ns, (0,), (1,), ())
        # Leakage holds back the current between pairs; this is the share that flows, in 256ths.
        x = min(circuit["loop_mohm"] * 250_000 / (hz * circuit["leakage_nh"]), 30)
        self._coupling = round(256 * (1 - (1 - 2 / (math.exp(2 * x) + 1)) / x))

    def _spread_mv(self, pack: Pack) -> int:
        return pack.highest_mv - pack.lowest_mv - _ODD_BIAS_MV * (pack.cells & 1)

    def _refusal(self, pack: Pack) -> str:
        # Only the loop's resistance limits the current.
        ripple_ma = pack.highest_mv * 250_000 // (self._s.frequency_hz * self._circuit["magnetizing_uh"])
        spread_ma = (pack.highest_mv - pack.lowest_mv) * 1000 // self._circuit["loop_mohm"]
        return self._check_peak(spread_ma + ripple_ma // (pack.cells // 2))

    def _plan(self, pack: Pack) -> bool:
        self.requests[0] = self._wave
        mv, cells = pack.cell_mv, pack.cells
        twice_mean = 2 * pack.total_mv // cells
        for i in range(cells):
            partner = mv[min(i ^ 1, cells - 1)]
            drive = (self._coupling * (mv[i] + partner - twice_mean) >> 8) + mv[i] - partner
            pack.stage_ma[i] = -drive * 250 // self._circuit["loop_mohm"]
        return True
