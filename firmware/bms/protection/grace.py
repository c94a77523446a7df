"""Asks an inverter for zero before a switch opens, and gives it time to obey."""

from micropython import const

from bms.protection.table import CHARGE, DISCHARGE

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from bms.pack import Pack
    from bms.protection.allowance import Allowance
    from bms.protection.fault import Fault
    from bms.protection.limits import Threshold
    from bms.protection.table import Rule
    from bms.settings import Settings

_ASKING_PCT = const(75)  # of a fault's delay; a shorter excursion is not worth a blackout
_OVERLOAD_SHARE = const(4)  # a current up to one part in this over its limit can wait
_OLDEST_MS = const(150)  # one failed scan


class Grace:
    def __init__(self, settings: Settings, allowance: Allowance) -> None:
        self.is_heard = False  # the inverter acknowledges our frames
        self.is_ending = False  # the firmware is about to stop
        self._settings = settings
        self._allowance = allowance

    def ways_to_stop(self, faults: dict[str, Fault]) -> int:
        """CHARGE and DISCHARGE, where a fault that would bar them is about to trip."""
        ways = CHARGE | DISCHARGE if self.is_ending else 0
        for fault in faults.values():
            limit = fault.rule.limit
            delay_ms = self._settings.pulse_ms if limit and limit.pulses else fault.rule.delay_ms
            if 100 * fault.pending_ms > _ASKING_PCT * delay_ms:
                ways |= fault.forbids & (CHARGE | DISCHARGE)
        return ways

    def extra_delay_ms(self, pack: Pack, rule: Rule, limit: Threshold | None, level: int) -> int:
        """While current flows that the inverter could stop. A fault that bars both ways is a hard one."""
        way = rule.forbids & (CHARGE | DISCHARGE)
        flowing_ma = self._allowance.sampled_ma * ((way == CHARGE) - (way == DISCHARGE))
        can_wait = rule.delay_ms and flowing_ma > self._allowance.unsure_ma and pack.age_ms <= _OLDEST_MS
        if can_wait and self.is_heard and not self._is_far_past(pack, limit, level):
            return self._settings.inverter_wait_ms
        return 0

    def _is_far_past(self, pack: Pack, limit: Threshold | None, level: int) -> bool:
        """By a quarter of a current, or by the release margin of a voltage or a temperature."""
        if not limit:  # that of low and cold cells is not in the table
            return self._allowance.is_too_fast(pack, pack.current_ma, _OVERLOAD_SHARE)
        if limit.reading == "current_ma":
            return level > limit.trip + limit.trip // _OVERLOAD_SHARE
        return level - limit.trip > limit.trip - limit.release
