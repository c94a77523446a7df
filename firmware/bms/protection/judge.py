"""Turns the snapshot into permissions, by the fault table. Nothing else grants them."""

from micropython import const

from bms.protection.table import CHARGE, DISCHARGE, EVERYTHING, SWITCH, TABLE

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from bms.pack import Pack
    from bms.settings import Settings
    from bms.storage.store import Store

_MEASURED = const(8)  # the first rows of the table
_SWITCHING_AGE_MS = const(250)  # gates stop well before the data counts as stale
_STALE_MS = const(1000)
_FIRST_SCAN_MS = const(5000)  # 32 chips take a few seconds to address
_FORGIVE_MS = const(600_000)


class Fault:
    """A row of the table whose cause has been seen lately."""

    def __init__(self, row: tuple) -> None:
        self.name, self.forbids, self._delay_ms, self._dwell_ms, self._latching_trip = row[:5]
        self.detail = ""
        self.active = self.latched = self.present = False
        self.trips = 0
        self.pending_ms = 0
        self.absent_ms = 0

    def step(self, detail: str | None, dt_ms: int) -> bool:
        """`detail` is None while the cause is absent. Returns whether the fault trips now."""
        self.present = detail is not None
        if detail is None:
            self.pending_ms = max(self.pending_ms - dt_ms // 4, 0)  # slowly, so a flickering cause adds up
            self.absent_ms = min(self.absent_ms + dt_ms, _FORGIVE_MS)
            if self.absent_ms >= self._dwell_ms and not self.latched:
                self.active = False
            return False
        self.absent_ms = 0
        if self.active:
            return False
        self.detail = detail
        self.pending_ms += dt_ms
        if self.pending_ms < self._delay_ms:
            return False
        self.pending_ms = 0
        self.active = True
        self.trips += 1
        self.latched = 0 < self._latching_trip <= self.trips
        return True

    def forgotten(self) -> bool:
        counting = self.trips and self._latching_trip and self.absent_ms < _FORGIVE_MS
        return not (self.active or self.present or self.pending_ms or counting)


class Protection:
    def __init__(self, settings: Settings, store: Store, current_range_ma: int) -> None:
        self.allowed = 0
        self.faults: dict[str, Fault] = {}
        for row in TABLE:
            if row[0] in store.latched:  # or a short that browns the board out would be closed into for ever
                fault = self.faults[row[0]] = Fault(row)
                fault.active = fault.latched = True
                fault.detail = store.latched[row[0]]
        self._settings = settings
        self._store = store
        self._range_ma = current_range_ma
        # Each measured row as a level that is bad when high: lower limits are negated.
        self._levels = [0] * _MEASURED
        self._trip = [0] * _MEASURED
        self._warn = [0] * _MEASURED
        self._release = [0] * _MEASURED
        self._warned = 0
        self._cut_while_switching = False

    def configure(self, settings: Settings) -> None:
        for i in range(_MEASURED):
            row: tuple = TABLE[i]
            name, warning, release = row[5:]
            limit = getattr(settings, name)
            if name.endswith("_ma"):
                # Calibration cannot loosen it: the raw reading must stay within the cell type's limit too.
                zero_ma = self._range_ma * settings.current_zero_bp // (-10000 if i & 1 else 10000)
                limit = min(limit, settings.describe(name)[1] * settings.current_gain_bp // 10000 - zero_ma)
                warning, release = limit * warning // 100, limit * release // 100
            else:
                scale = 10 if name.endswith("_c") else 1
                limit *= -scale if i & 1 else scale
                warning, release = warning * scale, release * scale
            self._trip[i], self._warn[i], self._release[i] = limit, limit - warning, limit - release

    def update(self, pack: Pack, dt_ms: int) -> None:
        levels, warn = self._levels, self._warn
        levels[0] = pack.highest_mv
        levels[1] = -pack.lowest_mv
        levels[2] = pack.current_ma
        levels[3] = -pack.current_ma
        levels[4] = levels[6] = pack.hottest_dc
        levels[5] = levels[7] = -pack.coldest_dc
        warned = 0
        if pack.scanned:
            for i in range(_MEASURED):
                if levels[i] > warn[i]:
                    warned |= 1 << i
        self._warned = warned
        if pack.age_ms or self._cut_while_switching:
            self._watch_link(pack)
        forbidden = self._judge(pack, dt_ms) if warned or pack.problems or self.faults else 0
        if pack.age_ms > _SWITCHING_AGE_MS:
            forbidden |= SWITCH
        self.allowed = (EVERYTHING if pack.fresh else self.allowed) & ~forbidden

    def _watch_link(self, pack: Pack) -> None:
        if pack.age_ms >= (_STALE_MS if pack.scanned else _FIRST_SCAN_MS):
            pack.problems["stale"] = "no valid scan"
        if pack.age_ms > _SWITCHING_AGE_MS and pack.stage_active:
            self._cut_while_switching = True
        if pack.fresh and self._cut_while_switching:
            pack.problems["interference"] = "the monitor link failed while a stage switched"
        if pack.fresh or pack.problems:  # with another cause known, the stage is not to blame
            self._cut_while_switching = False

    def _judge(self, pack: Pack, dt_ms: int) -> int:
        problems, faults = pack.problems, self.faults
        for i in range(_MEASURED if pack.scanned else 0):
            fault = faults.get(TABLE[i][0])
            if self._levels[i] > (self._release[i] if fault and fault.active else self._trip[i]):
                problems[TABLE[i][0]] = "" if fault and fault.active else self._describe(i, pack)
        if problems:
            for row in TABLE:
                if row[0] in problems and row[0] not in faults:
                    faults[row[0]] = Fault(row)
        forbidden = 0
        for name, fault in list(faults.items()):
            detail = problems.get(name)
            if detail is None and not pack.fresh:
                step_ms = 0  # without a scan, nothing is known to be gone
            else:
                step_ms = pack.sample_ms if name in ("overvoltage", "undervoltage") else dt_ms
            if fault.step(detail, step_ms):
                self._store.record(name, fault.detail + (", latched" if fault.latched else ""))
                if fault.latched:
                    self._store.latched[name] = fault.detail
            if fault.active:
                forbidden |= fault.forbids
            elif fault.present:
                forbidden |= fault.forbids & ~self.allowed  # the delay keeps a permission; it never gives one
            elif fault.forgotten():
                del faults[name]
        problems.clear()
        return forbidden

    def _describe(self, row: int, pack: Pack) -> str:
        level = -self._levels[row] if row & 1 else self._levels[row]
        if row < 2:
            return "cell %d at %d mV" % ((pack.lowest_cell if row else pack.highest_cell) + 1, level)
        return "%d mA" % level if row < 4 else "%d C" % round(level / 10)

    def active(self, permissions: int = EVERYTHING) -> list[Fault]:
        """The tripped faults that forbid any of these permissions, in the table's order."""
        found = (self.faults.get(row[0]) for row in TABLE) if self.faults else ()
        return [fault for fault in found if fault and fault.active and fault.forbids & permissions]

    def warnings(self) -> list[str]:
        names = {TABLE[i][0] for i in range(_MEASURED) if self._warned >> i & 1}
        names.update(name for name, fault in self.faults.items() if fault.pending_ms)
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
        """If so, the loop must not stall for a flash write."""
        return any(fault.pending_ms for fault in self.faults.values())

    def charge_limit_ma(self, pack: Pack, by_voltage: bool = True) -> int:
        """Tapers to zero over the last 100 mV below full, and the last 10 C to either limit."""
        s = self._settings
        margin_mv = s.full_mv - pack.highest_mv if by_voltage else 100
        return self._taper(pack, CHARGE, s.charge_max_ma, margin_mv, s.charge_min_c, s.charge_max_c)

    def discharge_limit_ma(self, pack: Pack) -> int:
        """Likewise, over the last 300 mV above empty."""
        s = self._settings
        margin_mv = (pack.lowest_mv - s.empty_mv) // 3
        return self._taper(
            pack, DISCHARGE, s.discharge_max_ma, margin_mv, s.discharge_min_c, s.discharge_max_c
        )

    def _taper(
        self, pack: Pack, permission: int, most_ma: int, margin_mv: int, min_c: int, max_c: int
    ) -> int:
        percent = min(100, margin_mv, pack.coldest_dc - 10 * min_c, 10 * max_c - pack.hottest_dc)
        return most_ma * max(percent, 0) // 100 if self.allowed & permission else 0
