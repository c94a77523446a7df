"""One rule of the fault table in time: its delay, its dwell, and its count of trips."""

from micropython import const

from bms.protection.table import UNDONE_BY_CHARGING

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from bms.protection.table import Rule

_FORGIVE_MS = const(600_000)  # of health, after which trips no longer count
_LONGEST_DWELL_MS = const(300_000)
_FIRST_LONG_DWELL_MS = const(20_000)
_GROWTH = const(4)
_QUICK_TRIPS = const(3)  # that keep the rule's own dwell
_DRAIN_SHARE = const(4)  # a delay runs back this much slower than forward, so a flickering cause adds up
_HALF_TICK_MS = const(50)  # a delay ends at the nearest scan, since scans come a little early or late
_WHOLE = const(100)


class Fault:
    """A rule whose cause has been seen lately."""

    def __init__(self, rule: Rule) -> None:
        self.rule = rule
        self.name: str = rule.name
        self.forbids: int = rule.forbids
        self.detail = ""
        self.active = self.latched = self.present = False
        self.worse = False  # its limit's reading has gone on beyond `level`
        self.level = 0  # of that reading, at the trip
        self.trips = self.pending_ms = self.absent_ms = self.charged_mas = self.long_dwell_ms = 0

    def step(self, detail: str | None, dt_ms: int, delay_ms: int, pace_pct: int, loaded: bool) -> bool:
        """`detail` is None while the cause is absent. Returns whether the fault trips now."""
        self.present = detail is not None
        if detail is None:
            self.pending_ms = max(self.pending_ms - dt_ms // _DRAIN_SHARE, 0)
            self.absent_ms = min(self.absent_ms + dt_ms, _FORGIVE_MS)
            if self.absent_ms >= max(self.rule.dwell_ms, self.long_dwell_ms):
                self.active = self.latched
            return False
        gone_ms, self.absent_ms = self.absent_ms, 0
        if self.active:
            if not detail or self.latched or gone_ms <= self.rule.dwell_ms:
                return False
            self.detail = detail  # it is back, in a dwell that had been made longer
            return True
        self.detail = detail
        self.pending_ms += dt_ms * pace_pct // _WHOLE
        if self.pending_ms + _HALF_TICK_MS * pace_pct // _WHOLE < delay_ms:
            return False
        self.pending_ms = self.charged_mas = 0
        self.active = True
        self.trips += 1
        self.latched = 0 < self.rule.latching_trip <= self.trips
        # Against chatter. Opening the switch may be all that removes a cause that came with the current.
        retries_for_ever = self.name == UNDONE_BY_CHARGING or not self.rule.latching_trip
        if self.trips > (1 if loaded and retries_for_ever else _QUICK_TRIPS):
            self.long_dwell_ms = min(self.long_dwell_ms * _GROWTH or _FIRST_LONG_DWELL_MS, _LONGEST_DWELL_MS)
        return True

    def forgotten(self) -> bool:
        counting = self.trips and self.absent_ms < _FORGIVE_MS
        return not (self.active or self.present or self.pending_ms or counting)
