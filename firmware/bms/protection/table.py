"""The fault table, and the permissions that its rules take away."""

from collections import namedtuple

from micropython import const

CHARGE = const(1)  # the charge switch may close, and a built-in charger run
DISCHARGE = const(2)
TRANSFER = const(4)  # an active balancer may move charge
BLEED = const(8)
SWITCH = const(16)  # needed, besides the above, for any gate to switch
EVERYTHING = const(31)

_IN = const(CHARGE | TRANSFER)  # all that puts charge into a cell
_OUT = const(DISCHARGE | TRANSFER | BLEED)
_ABOVE = const(1)
_BELOW = const(-1)

# A fault trips once its cause has lasted for the delay, and releases once the cause has been gone for the
# dwell. The nth trip without ten healthy minutes between latches until `clear`; 0 never latches.
# The cause is a limit, or else a name that some part has put into pack.problems.
Rule = namedtuple("Rule", ("name", "forbids", "delay_ms", "dwell_ms", "latching_trip", "limit"))

# The pack's `reading` is on this `side` of the `setting`. It warns and lets go this far inside: in mV, in
# degrees, or in percent of a current.
Limit = namedtuple("Limit", ("reading", "side", "setting", "warning", "release"))


def _rule(
    name: str,
    forbids: int,
    delay_ms: int = 0,
    dwell_ms: int = 0,
    latching_trip: int = 0,
    limit: Limit | None = None,
) -> Rule:
    return Rule(name, forbids, delay_ms, dwell_ms, latching_trip, limit)


TABLE = (
    _rule(
        "overvoltage",
        forbids=_IN,
        delay_ms=1000,
        dwell_ms=5000,
        limit=Limit("highest_mv", _ABOVE, "overvoltage_mv", warning=25, release=100),
    ),
    _rule(
        "undervoltage",
        forbids=_OUT,
        delay_ms=2000,
        dwell_ms=5000,
        limit=Limit("lowest_mv", _BELOW, "undervoltage_mv", warning=100, release=300),
    ),
    _rule(
        "charge_overcurrent",
        forbids=CHARGE,
        delay_ms=1000,
        dwell_ms=10000,
        latching_trip=4,
        limit=Limit("current_ma", _ABOVE, "charge_max_ma", warning=5, release=10),
    ),
    _rule(
        "discharge_overcurrent",
        forbids=DISCHARGE,
        delay_ms=1000,
        dwell_ms=10000,
        latching_trip=4,
        limit=Limit("current_ma", _BELOW, "discharge_max_ma", warning=5, release=10),
    ),
    _rule(
        "charge_hot",
        forbids=_IN | BLEED,
        delay_ms=2000,
        dwell_ms=5000,
        limit=Limit("hottest_dc", _ABOVE, "charge_max_c", warning=3, release=3),
    ),
    _rule(
        "charge_cold",
        forbids=_IN,
        delay_ms=2000,
        dwell_ms=5000,
        limit=Limit("coldest_dc", _BELOW, "charge_min_c", warning=3, release=3),
    ),
    _rule(
        "discharge_hot",
        forbids=_OUT,
        delay_ms=2000,
        dwell_ms=5000,
        limit=Limit("hottest_dc", _ABOVE, "discharge_max_c", warning=3, release=3),
    ),
    _rule(
        "discharge_cold",
        forbids=_OUT,
        delay_ms=2000,
        dwell_ms=5000,
        limit=Limit("coldest_dc", _BELOW, "discharge_min_c", warning=3, release=3),
    ),
    _rule("short_circuit", forbids=EVERYTHING, latching_trip=1),
    _rule("open_tap", forbids=EVERYTHING, dwell_ms=5000),
    _rule("implausible", forbids=EVERYTHING, delay_ms=300, dwell_ms=5000),
    _rule("stale", forbids=EVERYTHING, dwell_ms=1000),
    _rule("monitor_lost", forbids=EVERYTHING, dwell_ms=1000),
    _rule("monitor_reset", forbids=EVERYTHING, dwell_ms=1000),
    _rule("chip_overvoltage", forbids=_IN, dwell_ms=5000),
    _rule("chip_undervoltage", forbids=_OUT, dwell_ms=5000),
    _rule("chip_fault", forbids=EVERYTHING, dwell_ms=5000),
    _rule("chip_alert", forbids=EVERYTHING, dwell_ms=5000),
    _rule("thermistor", forbids=EVERYTHING, delay_ms=1000, dwell_ms=5000),
    # It gets retries because an overload can drive the sensor to a rail.
    _rule("current_sensor", forbids=EVERYTHING, delay_ms=500, dwell_ms=10000, latching_trip=4),
    _rule("precharge", forbids=DISCHARGE, dwell_ms=10000, latching_trip=4),
    _rule("overrun", forbids=EVERYTHING, delay_ms=500, dwell_ms=2000),
    _rule("interference", forbids=SWITCH, dwell_ms=5000, latching_trip=3),
    _rule("stage_trip", forbids=SWITCH, dwell_ms=10000, latching_trip=3),
    _rule("no_effect", forbids=TRANSFER | BLEED, latching_trip=1),
    _rule("charger", forbids=CHARGE, latching_trip=1),
    _rule("settings", forbids=EVERYTHING),
)
del _rule
