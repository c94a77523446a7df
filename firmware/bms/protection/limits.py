"""The fault table's limits at the present settings."""

from collections import namedtuple

from micropython import const

from bms.protection.table import CHARGE

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Iterable

    from bms.pack import Pack
    from bms.protection.table import Rule
    from bms.settings import Settings

_UNBOUNDED = const(1 << 29)
_WHOLE_BP = const(10000)
_SEEN_PCT = const(90)  # of its range; a current sensor saturates a little above
# Near empty and full the shipped cells move by up to 20 mV a second at 1 C; the rest is for their lag.
_STEEPEST_MV_PER_S_AT_1C = const(50)
_FAR_BP = const(2500)
_FAR_MV = const(100)
_CREEP_DC = const(5)  # more than a cell warms or cools during a flash write
_RESTING_SHARE = const(50)  # under C/50 is rest, or the sensor's offset

# Each level is `side` times the reading, so that higher is always worse.
Threshold = namedtuple("Threshold", ("rule", "reading", "side", "warn", "trip", "release", "surge"))


def threshold(rule: Rule, settings: Settings, range_ma: int, offset_ma: int, noise_ma: int) -> Threshold:
    reading, side, setting, warning, release, _ = rule.limit
    trip, surge = getattr(settings, setting), 0
    if reading == "current_ma":
        # Under what the sensor reads with nothing flowing, a limit would trip at rest and never release.
        trip = max(trip, side * offset_ma + 2 * noise_ma)
        # Calibration cannot loosen it: the raw reading must stay within the cell type's limit too.
        gain_bp, zero_ma = settings.current_gain_bp, side * range_ma * settings.current_zero_bp // _WHOLE_BP
        zero_ma = -zero_ma if settings.current_reversed else zero_ma
        trip = min(trip, settings.limits[setting] * gain_bp // _WHOLE_BP - zero_ma)
        surge = min(
            trip * settings.pulse_pct // 100, range_ma * _SEEN_PCT // 100 * gain_bp // _WHOLE_BP - zero_ma
        )
        warning, release = trip * warning // 100, trip * release // 100
    else:
        scale = 10 if reading.endswith("_dc") else 1
        trip, warning, release = side * trip * scale, warning * scale, release * scale
    return Threshold(rule, reading, side, trip - warning, trip, trip - release, surge)


def calm_ranges(thresholds: Iterable[Threshold]) -> list[tuple[str, int, int]]:
    """Each reading, with the lowest and the highest value at which no limit warns."""
    ranges = {}
    for limit in thresholds:
        low, high = ranges.get(limit.reading, (-_UNBOUNDED, _UNBOUNDED))
        ranges[limit.reading] = (
            (low, min(high, limit.warn)) if limit.side > 0 else (max(low, -limit.warn), high)
        )
    return [(reading, low, high) for reading, (low, high) in ranges.items()]


def level(limit: Threshold, pack: Pack) -> int:
    return limit.side * getattr(pack, limit.reading)


def describe(limit: Threshold, pack: Pack) -> str:
    value = getattr(pack, limit.reading)
    if limit.reading.endswith("_mv"):
        return "cell %d at %d mV" % ((pack.highest_cell if limit.side > 0 else pack.lowest_cell) + 1, value)
    return "%d C" % round(value / 10) if limit.reading.endswith("_dc") else "%d mA" % value


def within_reach(limit: Threshold, pack: Pack, time_ms: int, capacity_mah: int) -> bool:
    """Whether the current that this limit would stop could take the pack to it in this time."""
    flow_ma = pack.current_ma if limit.rule.forbids & CHARGE else -pack.current_ma
    if flow_ma * _RESTING_SHARE < capacity_mah:
        return False
    if limit.reading.endswith("_dc"):
        return level(limit, pack) + _CREEP_DC > limit.trip
    drift_mv = flow_ma * (_STEEPEST_MV_PER_S_AT_1C * time_ms // 1000) // capacity_mah
    return level(limit, pack) + drift_mv * limit.reading.endswith("_mv") > limit.warn


def wrongly_driven(limit: Threshold, pack: Pack, capacity_mah: int) -> int:
    """A cell, from 1, that the planned stage currents would take toward or past this limit; or 0."""
    side, stage_ma = limit.side, pack.stage_ma
    worst = pack.highest_cell if side > 0 else pack.lowest_cell
    if level(limit, pack) > limit.warn and side * stage_ma[worst] >= 0:
        return worst + 1
    for cell, mv in enumerate(pack.cell_mv):
        ma = stage_ma[cell]
        if side * ma > 0 and side * (mv + ma * pack.drop_mv_per_c // capacity_mah) > limit.warn:
            return cell + 1
    return 0


def is_far_apart(pack: Pack) -> bool:
    """Further than wear explains. The voltages must agree, since SOC may be a guess on a flat curve."""
    apart_bp = pack.soc[pack.highest_cell] - pack.soc[pack.lowest_cell]
    return apart_bp > _FAR_BP and pack.highest_mv - pack.lowest_mv > _FAR_MV
