"""Checks the current sensor against the cells: more current in must raise their voltage."""

from micropython import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from bms.pack import Pack

_LEAST_SHARE = const(10)  # a step under C/10 shows too little
_LEAST_UV_PER_PCT = const(30)  # of 1 C; an eighth of what the stiffest shipped cell answers
_NOISE_UV = const(1500)  # between two scans
_FADE_BITS = const(5)  # of the peak current, each second; until then, relaxing could hide a smaller step
_SURE = const(3)  # looks in a row, since some may fall between a step's current and its voltage
_DRIFT_UV = const(40_000)  # of a resting voltage with the weather, on LFP


class Polarity:
    """Voltages are the mean of the cells between the lowest and the highest, which a balancer moves most."""

    def __init__(self, capacity_mah: int) -> None:
        self.contradicted = False
        self.before: list[tuple[int, int]] = []  # mA and uV at the last two looks that raised no doubt
        self._capacity_mah = capacity_mah
        self._peak_ma = self._doubts = self._side = 0
        self._rest_s = self._rest_uv = self._rest_began_uv = self._flow_s = 0

    def look(self, pack: Pack, current_ma: int | None, unsure_ma: int) -> None:
        """Once a second. `current_ma` goes with the voltages, and is None if other current flowed too."""
        if current_ma is None:
            self.before, self._rest_s, self.contradicted = [], 0, False
            return
        uv = (pack.total_mv - pack.lowest_mv - pack.highest_mv) * 1000 // (pack.cells - 2)
        least_ma = self._capacity_mah // _LEAST_SHARE + unsure_ma
        side = 0 if abs(current_ma) < least_ma else 1 if current_ma > 0 else -1
        step_is_wrong = self._step_is_wrong(current_ma, uv, side, least_ma)
        if pack.stage_active and abs(current_ma) < least_ma + max(max(pack.stage_ma), -min(pack.stage_ma)):
            side = 0  # a balancer may take a cell the other way
        if side * self._side < 0:
            self._rest_s = 0
        self._doubts = self._doubts + 1 if self._ramp_is_wrong(uv, side) or step_is_wrong else 0
        self.contradicted, self._side = self._doubts >= _SURE, side
        if not step_is_wrong:
            self.before = self.before[-1:] + [(current_ma, uv)]

    def _step_is_wrong(self, current_ma: int, uv: int, side: int, least_ma: int) -> bool:
        """Only a current that grows counts: one that shrinks near empty or full meets a running voltage."""
        self._peak_ma = max(abs(current_ma), self._peak_ma - (self._peak_ma >> _FADE_BITS))
        for then_ma, then_uv in self.before:
            grown_ma = side * (current_ma - then_ma)
            least_uv = grown_ma * 100 // self._capacity_mah * _LEAST_UV_PER_PCT - _NOISE_UV
            if grown_ma < max(least_ma, self._peak_ma // 2) or side * (uv - then_uv) >= least_uv:
                return False
        return bool(self.before)

    def _ramp_is_wrong(self, uv: int, side: int) -> bool:
        """Against the last rest. Relaxing only slows, so it moves no faster than it did during that rest."""
        if not side:
            if self._flow_s or not self._rest_s:
                self._rest_s, self._rest_began_uv, self._flow_s = 0, uv, 0
            self._rest_s += 1
            self._rest_uv = uv
            return False
        self._flow_s += 1
        relaxed_uv = abs(self._rest_uv - self._rest_began_uv) + _NOISE_UV
        against_uv = side * (self._rest_uv - uv) - _DRIFT_UV
        return against_uv > 0 and against_uv * (self._rest_s - 1) > relaxed_uv * self._flow_s
