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

# A fault trips once its cause has lasted for `delay_ms`. The cause is a `limit`, or else a name that some
# part has put into pack.problems. It releases once the cause has been gone for `dwell_ms`.
# Trips add up until the cause has been gone for ten minutes, and make the dwell longer.
# The trip numbered `latching_trip` latches until `clear`; 0 is none.
Rule = namedtuple("Rule", ("name", "forbids", "delay_ms", "dwell_ms", "latching_trip", "limit"))

UNDONE_BY_CHARGING = const("undervoltage")  # charging the pack undoes this fault's latch too
# While the second fault is active and gets no worse, an active balancer that helps may go on under the first.
EASED_BY = {
    "overvoltage": "overvoltage",
    "chip_overvoltage": "overvoltage",
    "undervoltage": "undervoltage",
    "chip_undervoltage": "undervoltage",
}

# The pack's `reading` is on this `side` of the `setting`. It warns and lets go this far inside: in mV, in
# degrees, or in percent of a current. With `pulses`, the delay is pulse_ms up to the pulse rating.
Limit = namedtuple("Limit", ("reading", "side", "setting", "warning", "release", "pulses"))


def _rule(
    name: str,
    forbids: int,
    delay_ms: int = 0,
    dwell_ms: int = 0,
    latching_trip: int = 0,
    limit: Limit | None = None,
) -> Rule:
    return Rule(name, forbids, delay_ms, dwell_ms, latching_trip, limit)


def _limit(reading: str, side: int, setting: str, warning: int, release: int, pulses: bool = False) -> Limit:
    return Limit(reading, side, setting, warning, release, pulses)


TABLE = (
    _rule(
        "overvoltage",
        forbids=_IN,
        delay_ms=1000,
        dwell_ms=5000,
        limit=_limit("highest_mv", _ABOVE, "overvoltage_mv", warning=25, release=100),
    ),
    _rule(
        "undervoltage",
        forbids=_OUT,
        delay_ms=2000,
        dwell_ms=5000,
        limit=_limit("lowest_mv", _BELOW, "undervoltage_mv", warning=100, release=300),
        latching_trip=4,
    ),
    _rule(
        "charge_overcurrent",
        forbids=CHARGE,
        delay_ms=1000,
        dwell_ms=10000,
        latching_trip=4,
        limit=_limit("current_ma", _ABOVE, "charge_max_ma", warning=5, release=10, pulses=True),
    ),
    _rule(
        "discharge_overcurrent",
        forbids=DISCHARGE,
        delay_ms=1000,
        dwell_ms=10000,
        latching_trip=4,
        limit=_limit("current_ma", _BELOW, "discharge_max_ma", warning=5, release=10, pulses=True),
    ),
    _rule(
        "charge_hot",
        forbids=_IN | BLEED,
        delay_ms=2000,
        dwell_ms=5000,
        limit=_limit("hottest_dc", _ABOVE, "charge_max_c", warning=3, release=3),
    ),
    _rule(
        "charge_cold",
        forbids=_IN,
        delay_ms=2000,
        dwell_ms=5000,
        limit=_limit("coldest_dc", _BELOW, "charge_min_c", warning=3, release=3),
    ),
    _rule(
        "discharge_hot",
        forbids=_OUT,
        delay_ms=2000,
        dwell_ms=5000,
        limit=_limit("hottest_dc", _ABOVE, "discharge_max_c", warning=3, release=3),
    ),
    _rule(
        "discharge_cold",
        forbids=_OUT,
        delay_ms=2000,
        dwell_ms=5000,
        limit=_limit("coldest_dc", _BELOW, "discharge_min_c", warning=3, release=3),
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
    # Its delay outlasts undervoltage's, so that a cell that only sagged has rebounded.
    _rule(
        "deep_discharge",
        forbids=EVERYTHING,
        delay_ms=5000,
        latching_trip=1,
        limit=_limit("lowest_mv", _BELOW, "deep_discharge_mv", warning=0, release=0),
    ),
    _rule("charge_too_fast", forbids=CHARGE, delay_ms=5000, dwell_ms=10000),
    _rule("charge_switch_welded", forbids=EVERYTHING, delay_ms=3000, latching_trip=1),
    _rule("discharge_switch_welded", forbids=EVERYTHING, delay_ms=3000, latching_trip=1),
    # It stands for any name in pack.problems that is not above.
    _rule("unknown_fault", forbids=EVERYTHING, dwell_ms=5000),
)
del _rule, _limit
