"""Turns the snapshot into permissions, by the fault table. Nothing else grants them."""

from micropython import const

from bms.protection import limits
from bms.protection.table import CHARGE, DISCHARGE, EVERYTHING, SWITCH, TABLE

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from bms.pack import Pack
    from bms.protection.table import Rule
    from bms.settings import Settings
    from bms.storage.store import Store

_SWITCHING_AGE_MS = const(250)  # gates stop well before the data counts as stale
_STALE_MS = const(1000)
_FIRST_SCAN_MS = const(5000)  # 32 chips take a few seconds to address
_FORGIVE_MS = const(600_000)  # of health, after which trips no longer count toward a latch
_DRAIN_SHARE = const(4)  # a delay runs back this much slower than forward, so a flickering cause adds up
_CHARGE_TAPER_MV = const(100)  # allowed current falls to zero over this much below full
_DISCHARGE_TAPER_MV = const(300)  # and above empty


class Fault:
    """A rule whose cause has been seen lately."""

    def __init__(self, rule: Rule) -> None:
        self.rule = rule
        self.name: str = rule.name
        self.forbids: int = rule.forbids
        self.detail = ""
        self.active = self.latched = self.present = False
        self.trips = 0
        self.pending_ms = 0
        self.absent_ms = 0

    def step(self, detail: str | None, dt_ms: int) -> bool:
        """`detail` is None while the cause is absent. Returns whether the fault trips now."""
        self.present = detail is not None
        if detail is None:
            self.pending_ms = max(self.pending_ms - dt_ms // _DRAIN_SHARE, 0)
            self.absent_ms = min(self.absent_ms + dt_ms, _FORGIVE_MS)
            if self.absent_ms >= self.rule.dwell_ms and not self.latched:
                self.active = False
            return False
        self.absent_ms = 0
        if self.active:
            return False
        self.detail = detail
        self.pending_ms += dt_ms
        if self.pending_ms < self.rule.delay_ms:
            return False
        self.pending_ms = 0
        self.active = True
        self.trips += 1
        self.latched = 0 < self.rule.latching_trip <= self.trips
        return True

    def forgotten(self) -> bool:
        counting = self.trips and self.rule.latching_trip and self.absent_ms < _FORGIVE_MS
        return not (self.active or self.present or self.pending_ms or counting)


class Protection:
    def __init__(
        self, settings: Settings, store: Store, current_range_ma: int, capacity_mah: int = 1
    ) -> None:
        self.allowed = 0
        self.faults: dict[str, Fault] = {}
        for rule in TABLE:
            if rule.name in store.latched:  # or a short that browns the board out is closed into for ever
                fault = self.faults[rule.name] = Fault(rule)
                fault.active = fault.latched = True
                fault.detail = store.latched[rule.name]
        self._settings = settings
        self._store = store
        self._range_ma = current_range_ma
        self._capacity_mah = capacity_mah
        self._thresholds: list[limits.Threshold] = []
        self._calm: list[tuple[str, int, int]] = []
        self._warned: tuple[str, ...] = ()
        self._cut_while_switching = False

    def configure(self, settings: Settings) -> None:
        self._thresholds = [limits.threshold(rule, settings, self._range_ma) for rule in TABLE if rule.limit]
        self._calm = limits.calm_ranges(self._thresholds)

    def update(self, pack: Pack, dt_ms: int) -> None:
        if pack.age_ms or self._cut_while_switching:
            self._watch_link(pack)
        forbidden = 0
        self._warned = ()
        if pack.problems or self.faults or not self._is_calm(pack):
            self._check_limits(pack)
            forbidden = self._judge(pack, dt_ms)
        if pack.age_ms > _SWITCHING_AGE_MS:
            forbidden |= SWITCH
        self.allowed = (EVERYTHING if pack.fresh else self.allowed) & ~forbidden

    def _is_calm(self, pack: Pack) -> bool:
        """A quick look, which nearly every scan passes."""
        for reading, low, high in self._calm:  # noqa: SIM110 - a generator allocates
            if not low <= getattr(pack, reading) <= high:
                return False
        return True

    def _watch_link(self, pack: Pack) -> None:
        if pack.age_ms >= (_STALE_MS if pack.scanned else _FIRST_SCAN_MS):
            pack.problems["stale"] = "no valid scan"
        if pack.age_ms > _SWITCHING_AGE_MS and pack.stage_active:
            self._cut_while_switching = True
        if pack.fresh and self._cut_while_switching:
            pack.problems["interference"] = "the monitor link failed while a stage switched"
        if pack.fresh or pack.problems:  # with another cause known, the stage is not to blame
            self._cut_while_switching = False

    def _check_limits(self, pack: Pack) -> None:
        for limit in self._thresholds if pack.scanned else ():
            name, now = limit.rule.name, limits.level(limit, pack)
            tripped = name in self.faults and self.faults[name].active
            if now > (limit.release if tripped else limit.trip):
                pack.problems[name] = "" if tripped else limits.describe(limit, pack)
            if now > limit.warn:
                self._warned += (name,)

    def _judge(self, pack: Pack, dt_ms: int) -> int:
        """Take each fault through this tick. Returns the permissions that they forbid."""
        for rule in TABLE if pack.problems else ():
            if rule.name in pack.problems and rule.name not in self.faults:
                self.faults[rule.name] = Fault(rule)
        forbidden = 0
        for fault in list(self.faults.values()):
            self._step(fault, pack, dt_ms)
            if fault.active:
                forbidden |= fault.forbids
            elif fault.present:
                forbidden |= fault.forbids & ~self.allowed  # the delay keeps a permission; it never gives one
            elif fault.forgotten():
                del self.faults[fault.name]
        pack.problems.clear()
        return forbidden

    def _step(self, fault: Fault, pack: Pack, dt_ms: int) -> None:
        detail, limit = pack.problems.get(fault.name), fault.rule.limit
        if detail is None and not pack.fresh:
            dt_ms = 0  # without a scan, nothing is known to be gone
        elif limit and limit.reading.endswith("_mv"):
            dt_ms = pack.sample_ms
        if fault.step(detail, dt_ms):
            self._store.record(fault.name, fault.detail + (", latched" if fault.latched else ""))
            if fault.latched:
                self._store.latched[fault.name] = fault.detail

    def active(self, permissions: int = EVERYTHING) -> list[Fault]:
        """The tripped faults that forbid any of these permissions, in the table's order."""
        found = []
        for rule in TABLE if self.faults else ():
            fault = self.faults.get(rule.name)
            if fault and fault.active and rule.forbids & permissions:
                found.append(fault)
        return found

    def warnings(self) -> list[str]:
        if not (self._warned or self.faults):
            return []
        names = {fault.name for fault in self.faults.values() if fault.pending_ms}.union(self._warned)
        return sorted(names - {fault.name for fault in self.active()})

    def stale(self, pack: Pack) -> bool:
        return not pack.scanned or pack.age_ms >= _STALE_MS

    def clear(self) -> None:
        """Undo the latches whose cause is gone. Each fault still waits out its dwell."""
        for fault in self.faults.values():
            if fault.latched and not fault.present:
                fault.latched = False
                fault.trips = 0
                del self._store.latched[fault.name]

    def delay_is_running(self) -> bool:
        return any(fault.pending_ms for fault in self.faults.values())

    def stall_hazard(self, pack: Pack, stall_ms: int) -> str:
        """Why the loop must not stall for this long now, if so."""
        if self.delay_is_running():
            return "a fault is about to trip"
        for limit in self._thresholds:
            switch_closed = limit.rule.forbids & self.allowed & (CHARGE | DISCHARGE)
            if switch_closed and limits.within_reach(limit, pack, stall_ms, self._capacity_mah):
                return "%s: %s is too near for a flash write" % (
                    limits.describe(limit, pack),
                    limit.rule.name,
                )
        return ""

    def charge_limit_ma(self, pack: Pack, by_voltage: bool = True) -> int:
        s = self._settings
        percent = 100 * (s.full_mv - pack.highest_mv) // _CHARGE_TAPER_MV if by_voltage else 100
        most_ma = s.charge_max_ma if self.allowed & CHARGE else 0
        return limits.tapered(most_ma, percent, pack, s.charge_min_c, s.charge_max_c)

    def discharge_limit_ma(self, pack: Pack) -> int:
        s = self._settings
        percent = 100 * (pack.lowest_mv - s.empty_mv) // _DISCHARGE_TAPER_MV
        most_ma = s.discharge_max_ma if self.allowed & DISCHARGE else 0
        return limits.tapered(most_ma, percent, pack, s.discharge_min_c, s.discharge_max_c)
