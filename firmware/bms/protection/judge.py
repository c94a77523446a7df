"""Turns the snapshot into permissions, by the fault table. Nothing else grants them."""

from micropython import const

from bms.protection import limits
from bms.protection.allowance import Allowance
from bms.protection.fault import Fault
from bms.protection.polarity import Polarity
from bms.protection.table import (
    CHARGE,
    DISCHARGE,
    EASED_BY,
    EVERYTHING,
    SWITCH,
    TABLE,
    TRANSFER,
    UNDONE_BY_CHARGING,
)

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from bms.pack import Pack
    from bms.protection.grace import Grace
    from bms.settings import Settings
    from bms.storage.store import Store

# These two lie half a tick before a scan, so that a scan that comes early or late changes nothing.
_SWITCHING_AGE_MS = const(150)  # gates stop at the second failed scan
_STALE_MS = const(950)
_FIRST_SCAN_MS = const(5000)  # 32 chips take a few seconds to address
_WORSE_MV = const(10)  # than at the trip
_WELD_RISE_MV = const(100)  # behind an open switch, a cell rises this far only if current still flows in
_SAG_PER_DROP = const(2)  # under a lasting load, a cell sags by up to this many times its first drop
_UNDOING_MAS_PER_MAH = const(36)  # 1 % of the capacity
_LIKELY_SHARE = const(4)  # of the drift that the sensor may have; so much does not count as charge
_NO_ROOM_MV = const(100)  # this near to full, a pack may not take that much
_BROKEN_SHARE = const(20)  # of its range: a sensor that reads this with nothing flowing is broken
_WHOLE_BP = const(10000)
_BOTH = const(3)  # CHARGE and DISCHARGE


class Protection:
    def __init__(
        self, settings: Settings, store: Store, current_range_ma: int, capacity_mah: int = 1
    ) -> None:
        self.allowed = 0
        self.grace: Grace | None = None  # where an inverter can be asked to stop
        self.stopping = 0  # CHARGE and DISCHARGE, while it is being asked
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
        self._thresholds: dict[str, limits.Threshold] = {}
        self._calm: list[tuple[str, int, int]] = []
        self._warned: tuple[str, ...] = ()
        self._noted: dict[str, str] = {}  # other parts' warnings
        self._cut_while_switching = self._sampled_quietly = False
        self._drift_ma = self._offset_ma = 0
        self._rebound_mv = 0  # that a cell may still rise by, because of a recent load
        self.allowance = Allowance(settings, capacity_mah)
        self.polarity = Polarity(capacity_mah)

    def configure(self, settings: Settings, offset_ma: int = 0, noise_ma: int = 0) -> None:
        """With nothing flowing, the current sensor reads `offset_ma`, give or take `noise_ma`."""
        self._thresholds = {
            rule.name: limits.threshold(rule, settings, self._range_ma, offset_ma, noise_ma)
            for rule in TABLE
            if rule.limit
        }
        self._calm = limits.calm_ranges(self._thresholds.values())
        self._drift_ma = max(self._range_ma * settings.current_drift_bp // _WHOLE_BP, noise_ma)
        self._offset_ma = offset_ma
        self.allowance.unsure_ma = self._drift_ma + abs(offset_ma)

    def update(self, pack: Pack, dt_ms: int) -> None:
        allowed, allowance = self.allowed, self.allowance
        if pack.sample_ms:
            railed = "current_sensor" in pack.problems  # most likely by a load
            allowance.sampled_ma = -self._range_ma if railed else pack.current_ma
            self._sampled_quietly = pack.quiet and not railed
        if pack.age_ms or self._cut_while_switching:
            self._watch_link(pack)
        if allowed & _BOTH != _BOTH:
            self._watch_switches(pack)
            if not self.polarity.before:  # a load that waits at boot makes the first step
                self._watch_polarity(pack)
        if self.polarity.contradicted:
            pack.problems["current_sensor"] = "the voltage contradicts it; is it reversed?"
        if pack.scanned and (pack.current_ma > self._drift_ma or allowed != EVERYTHING or allowance.low):
            allowance.watch_charging(pack)
        forbidden = 0
        self._warned = ()
        if pack.problems or self.faults or not self._is_calm(pack):
            self._check_limits(pack)
            self._note_load(pack)
            forbidden = self._judge(pack, dt_ms)
        if pack.age_ms > _SWITCHING_AGE_MS:
            forbidden |= SWITCH
        self.allowed = (EVERYTHING if pack.fresh else allowed) & ~forbidden

    def each_second(self, pack: Pack) -> None:
        self._noted = pack.warnings
        if not limits.is_far_apart(pack):
            pack.warnings.pop("imbalance", None)
        elif "imbalance" not in pack.warnings:
            low_stands_out = (pack.lowest_mv + pack.highest_mv) * pack.cells < 2 * pack.total_mv
            cell = pack.lowest_cell if low_stands_out else pack.highest_cell
            pack.warnings["imbalance"] = "cell %d" % (cell + 1)
        if pack.scanned:
            self.allowance.each_second(pack, self.allowed & ~self.stopping)
        self._watch_polarity(pack)
        self._rebound_mv -= not self.is_active("overvoltage")  # it fades by 1 mV a second until a trip
        self._note_load(pack)

    def _note_load(self, pack: Pack) -> None:
        load_ma = max(-pack.current_ma - self.allowance.unsure_ma, 0)
        sag_mv = _SAG_PER_DROP * load_ma * pack.drop_mv_per_c // self._capacity_mah
        self._rebound_mv = max(self._rebound_mv, sag_mv)

    def _watch_polarity(self, pack: Pack) -> None:
        known, allowance = self._sampled_quietly and not self.stale(pack), self.allowance
        self.polarity.look(pack, allowance.sampled_ma if known else None, allowance.unsure_ma)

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

    def _watch_switches(self, pack: Pack) -> None:
        current_ma, unsure_ma = pack.current_ma, self.allowance.unsure_ma
        # A current that is too small, or that passed for the offset at boot, still shows in a full cell.
        over = self.faults.get("overvoltage")
        risen_mv = pack.highest_mv - over.level - self._rebound_mv if over and over.active else 0
        fills = risen_mv > (_WORSE_MV if current_ma > self._drift_ma else _WELD_RISE_MV)
        if fills and self.is_active("charge_switch_welded"):  # count afresh, or `clear` could never undo it
            self._rebound_mv += risen_mv
        if not self.allowed & CHARGE and (current_ma > unsure_ma or fills):
            name = "charge_switch_welded"
        elif not self.allowed & DISCHARGE and current_ma < -unsure_ma:
            name = "discharge_switch_welded"
        elif not self.allowed & _BOTH and abs(current_ma) > self._range_ma // _BROKEN_SHARE:
            name = "current_sensor"
        else:
            return
        pack.problems[name] = "%d mA with the switch open" % current_ma

    def _check_limits(self, pack: Pack) -> None:
        for name, limit in self._thresholds.items() if pack.scanned else ():
            now, fault = limits.level(limit, pack), self.faults.get(name)
            if fault and fault.active:
                if now > limit.release:
                    pack.problems[name] = ""
                fault.worse = name in EASED_BY and now > (fault.level or limit.trip) + _WORSE_MV
            elif now > limit.trip:
                pack.problems[name] = limits.describe(limit, pack)
            if now > limit.warn:
                self._warned += (name,)

    def _judge(self, pack: Pack, dt_ms: int) -> int:
        """Take each fault through this tick. Returns the permissions that they forbid."""
        if pack.problems:
            self._take_reports(pack.problems)
        forbidden = 0
        for fault in list(self.faults.values()):
            self._step(fault, pack, dt_ms)
            easing = self.faults.get(EASED_BY.get(fault.name, ""))
            fault.forbids = fault.rule.forbids & ~(
                TRANSFER if easing and easing.active and not easing.worse else 0
            )
            if fault.active:
                forbidden |= fault.forbids
            elif fault.present:
                forbidden |= fault.forbids & ~self.allowed  # the delay keeps a permission; it never gives one
            elif fault.forgotten():
                del self.faults[fault.name]
        pack.problems.clear()
        return forbidden

    def _take_reports(self, problems: dict[str, str]) -> None:
        """See that each problem has its fault."""
        for rule in TABLE:
            if rule.name in problems and rule.name not in self.faults:
                self.faults[rule.name] = Fault(rule)
        for name in problems:
            if name not in self.faults:
                problems["unknown_fault"] = "%s: %s" % (name, problems.pop(name))
                return self._take_reports(problems)
        return None

    def _step(self, fault: Fault, pack: Pack, dt_ms: int) -> None:
        detail, limit = pack.problems.get(fault.name), self._thresholds.get(fault.name)
        delay_ms, pace_pct = fault.rule.delay_ms, 100
        if fault.latched and fault.name == UNDONE_BY_CHARGING:
            self._undo_by_charging(fault, pack, dt_ms)
        if detail is None and not pack.fresh:
            dt_ms = 0  # without a scan, nothing is known to be gone
        elif limit and limit.reading.endswith("_mv"):
            # Cells that sag can take the monitor's supply with them. In doubt, the delay is over.
            blind = pack.age_ms > _SWITCHING_AGE_MS and fault.rule.latching_trip != 1
            dt_ms = delay_ms if blind else pack.sample_ms
        now = limits.level(limit, pack) if limit else 0
        if limit and limit.rule.limit.pulses:
            delay_ms = self._settings.pulse_ms
            pace_pct = 100 * delay_ms // fault.rule.delay_ms if now > limit.surge else 100
        if self.grace:
            delay_ms += self.grace.extra_delay_ms(pack, fault.rule, limit, now)
        if fault.step(detail, dt_ms, delay_ms, pace_pct, abs(pack.current_ma) > self.allowance.unsure_ma):
            fault.level, fault.worse = now, bool(limit)  # for this tick, so that a stage stops
            self._store.record(fault.name, fault.detail + (", latched" if fault.latched else ""))
            if fault.latched:
                self._store.latch(fault.name, fault.detail)

    def _undo_by_charging(self, fault: Fault, pack: Pack, dt_ms: int) -> None:
        current_ma = pack.current_ma - self._offset_ma + pack.stage_ma[pack.lowest_cell]
        fault.charged_mas = max(
            fault.charged_mas + (current_ma - self._drift_ma // _LIKELY_SHARE) * dt_ms // 1000, 0
        )
        if fault.charged_mas >= _UNDOING_MAS_PER_MAH * self._capacity_mah:
            fault.trips = fault.long_dwell_ms = 0
        elif fault.present or pack.highest_mv < self._settings.full_mv - _NO_ROOM_MV:
            return
        self._unlatch(fault)
        self._store.record(fault.name, "undone by charging")

    def _unlatch(self, fault: Fault) -> None:
        fault.latched = False
        self._store.latched.pop(fault.name, None)

    def active(self, permissions: int = EVERYTHING) -> list[Fault]:
        """The tripped faults that forbid any of these permissions, in the table's order."""
        found = []
        for rule in TABLE if self.faults else ():
            fault = self.faults.get(rule.name)
            if fault and fault.active and fault.forbids & permissions:
                found.append(fault)
        return found

    def is_active(self, name: str) -> bool:
        return name in self.faults and self.faults[name].active

    def harmed_cell(self, pack: Pack) -> int:
        """A cell, from 1, that is too low, cold or full for the planned transfer; or 0."""
        allowance = self.allowance
        if allowance.is_too_fast(pack, max(pack.stage_ma) + min(pack.current_ma, 0)):
            return list(pack.stage_ma).index(max(pack.stage_ma)) + 1
        for name, limit in self._thresholds.items() if self.faults else ():
            cell = (
                name in EASED_BY
                and self.is_active(name)
                and limits.wrongly_driven(limit, pack, self._capacity_mah)
            )
            if cell:
                return cell
        return 0

    def warnings(self) -> list[str]:
        if not (self._warned or self.faults or self._noted):
            return []
        names = {fault.name for fault in self.faults.values() if fault.pending_ms}.union(self._warned)
        for name, detail in self._noted.items():
            names.add("%s (cell %s)" % (name, detail.split()[1]) if detail.startswith("cell ") else name)
        return sorted(names - {fault.name for fault in self.active()})

    def stale(self, pack: Pack) -> bool:
        return not pack.scanned or pack.age_ms >= _STALE_MS

    def clear(self) -> None:
        """Undo the latches whose cause is gone, and forget their trips. Each still waits out its dwell."""
        for fault in self.faults.values():
            if not fault.present:
                fault.trips = fault.long_dwell_ms = 0
                if not fault.rule.dwell_ms:
                    fault.active = False  # at once, so that a cause that is back next tick latches anew
                self._unlatch(fault)

    def stall_hazard(self, pack: Pack, stall_ms: int) -> str:
        """Why the loop must not stall for this long now, if so: it may have to open a switch meanwhile."""
        closed = self.allowed & _BOTH
        for fault in self.faults.values():
            if fault.pending_ms and fault.forbids & closed:
                return "a fault is about to trip"
        for limit in self._thresholds.values():
            if limit.rule.forbids & closed and limits.within_reach(limit, pack, stall_ms, self._capacity_mah):
                return "%s: %s is too near for a flash write" % (
                    limits.describe(limit, pack),
                    limit.rule.name,
                )
        return ""

    def charge_limit_ma(self, pack: Pack, by_voltage: bool = True) -> int:
        """For outside chargers. One that is built in regulates the voltage itself, and may take the most."""
        if not self.allowed & ~self.stopping & CHARGE:
            return 0
        allowance = self.allowance
        return (
            allowance.advised_ma(pack, CHARGE)
            if by_voltage
            else allowance.most_charge_ma(pack, self._settings.charge_max_ma)
        )

    def discharge_limit_ma(self, pack: Pack) -> int:
        return self.allowance.advised_ma(pack, DISCHARGE) if self.allowed & ~self.stopping & DISCHARGE else 0
