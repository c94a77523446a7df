"""The charge cycle: which window gets how much current.

Precharge, CC and CV each bring every cell to a mark of their own, bypassing the cells that have reached it.
"""

from micropython import const

from bms.charging.matrix import choose

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from bms.charging.matrix import Window
    from bms.pack import Pack
    from bms.settings import Settings

_HYSTERESIS_MV = const(100)  # around trickle_mv
_AT_TARGET_MV = const(3)
_STEP_MS = const(950)
_CONFIRM_MS = const(5000)
_TURN_MS = const(300_000)  # when not every waiting cell fits in one window
_DRAINED_MAS_PER_MAH = const(72)  # 2 % of the capacity
_PRECHARGE_SHARE = const(10)  # it takes C/10, and a tenth of charge_limit_min
_CV_SHARE = const(3)  # of charge_limit_min
# Each step of the current assumes the resistance of a cold cell on long leads.
_CELL_MOHM_MAH = const(400_000)
_LEADS_MOHM = const(100)
_DOWN_FASTER = const(2)
_FOLLOWING_PCT = const(80)  # the current is raised only once this much of it flows: no winding up


class Cycle:
    def __init__(self, settings: Settings, cells: int, mah: int) -> None:
        self.state = ""
        self.step_ms = 0  # until the next step
        self.window: Window | None = None
        self.current_ma: float = 0
        self._s = settings
        self._mah = mah
        self._waiting = [1] * cells
        self._confirm_ms = self._turn_ms = self._load_mas = self._net_ma = 0
        self._spent_ms: dict[str, int] = {}  # by state; a dropout does not give the time back
        self.enter("idle")

    def enter(self, state: str) -> None:
        if state != self.state:
            self.state = state
            self._waiting = [1] * len(self._waiting)
            self.hold()

    def hold(self) -> None:
        """Nothing may flow for now. The cycle keeps its place."""
        self.window = None
        self.current_ma = self._confirm_ms = 0

    def drain(self, current_ma: int, dt_ms: int) -> None:
        """Once a load has taken 2 %, bypassed cells need charge again, and the time limits start anew."""
        self._load_mas -= current_ma * dt_ms // 1000
        if self._load_mas > _DRAINED_MAS_PER_MAH * self._mah:
            self._load_mas = 0
            self._spent_ms.clear()
            self._waiting = [1] * len(self._waiting)

    def step(self, pack: Pack, dt_ms: int, flowing_ma: int, limit_ma: int, most: int) -> None:
        """`flowing_ma` is the charger's estimate; a window may have `most` cells."""
        self._confirm_ms += dt_ms
        self._turn_ms += dt_ms
        if flowing_ma:
            self._spent_ms[self.state] = self._spent_ms.get(self.state, 0) + dt_ms
        self._net_ma = flowing_ma + pack.current_ma
        self.step_ms = _STEP_MS
        self.enter(getattr(self, "_" + self.state)(pack))
        if self.state in ("precharge", "cc", "cv"):
            if self.state == "precharge":
                limit_ma = min(limit_ma, self._mah // _PRECHARGE_SHARE)
            self._regulate(pack, flowing_ma, limit_ma, most)

    def _idle(self, pack: Pack) -> str:
        return "precharge" if pack.lowest_mv < self._s.trickle_mv else "cc"

    _fault = _idle  # only stepped once protection allows charging again

    def _precharge(self, pack: Pack) -> str:
        self._bypass(pack, min(self._s.trickle_mv + _HYSTERESIS_MV, self._s.full_mv - self._s.bypass_mv))
        return self._stay_or_fail(pack, _PRECHARGE_SHARE) if any(self._waiting) else "cc"

    def _cc(self, pack: Pack) -> str:
        self._bypass(pack, self._s.full_mv - self._s.bypass_mv)
        return self._stay_or_fail(pack, 1) if any(self._waiting) else "cv"

    def _cv(self, pack: Pack) -> str:
        # Target voltage and tail current together: a source that fails gives only the second.
        full_mv = self._s.full_mv - _AT_TARGET_MV
        if 100 * self._net_ma > self._s.tail_pct * self._mah or self._top_mv(pack) < full_mv:
            self._confirm_ms = 0
        elif self._confirm_ms >= _CONFIRM_MS:
            self._bypass(pack, full_mv - 1)
        if any(self._waiting):
            return self._stay_or_fail(pack, _CV_SHARE)
        self._spent_ms.clear()
        return "done"

    def _done(self, pack: Pack) -> str:
        self._confirm_ms = min(self._confirm_ms, _CONFIRM_MS)
        self._turn_ms = 0
        restart_mv = max(self._s.full_mv - self._s.recharge_mv, self._s.empty_mv)
        return "recharge" if pack.lowest_mv < restart_mv else "done"

    def _recharge(self, pack: Pack) -> str:
        state = self._done(pack)  # a short sag starts nothing
        return self._idle(pack) if state == "recharge" and self._confirm_ms >= _CONFIRM_MS else state

    def _stay_or_fail(self, pack: Pack, divisor: int) -> str:
        if self._spent_ms.get(self.state, 0) < 60_000 // divisor * self._s.charge_limit_min:
            return self.state
        return self._fail(pack, self.state + " took too long")

    def _fail(self, pack: Pack, detail: str) -> str:
        pack.problems["charger"] = detail
        self._spent_ms.clear()
        return "fault"

    def _bypass(self, pack: Pack, mark_mv: int) -> None:
        for i, mv in enumerate(pack.cell_mv):
            if mv >= mark_mv and self._waiting[i]:
                self._waiting[i] = 0
                self._turn_ms = _TURN_MS

    def _top_mv(self, pack: Pack) -> int:
        window = self.window
        return max(pack.cell_mv[window[0] : window[1] + 1]) if window else 0

    def _regulate(self, pack: Pack, flowing_ma: int, limit_ma: int, most: int) -> None:
        window = self.window
        if not window or self._turn_ms >= _TURN_MS:
            self._turn_ms = 0
            window = choose(self._waiting, pack.cell_mv, most)
            if window != self.window:
                self.hold()  # the new cells may have far less room
                self.window = window
        if window:
            if self._turn_ms < _STEP_MS:  # find a new window's current quickly
                self.step_ms = 0
            room_mv = self._s.full_mv - self._top_mv(pack)  # of the highest cell, not the mean
            mohm = _CELL_MOHM_MAH // self._mah + _LEADS_MOHM
            step_ma = room_mv * (1000 * _DOWN_FASTER if room_mv < 0 else 1000) / mohm
            if step_ma < 0 or 100 * flowing_ma >= _FOLLOWING_PCT * int(self.current_ma):
                self.current_ma += step_ma
            self.current_ma = max(min(self.current_ma, limit_ma), 0)
