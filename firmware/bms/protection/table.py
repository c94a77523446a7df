"""The fault table, and the permissions that its rows take away."""

from micropython import const

CHARGE = const(1)  # the charge switch may close, and a built-in charger run
DISCHARGE = const(2)
TRANSFER = const(4)  # an active balancer may move charge
BLEED = const(8)
SWITCH = const(16)  # needed, besides the above, for any gate to switch
EVERYTHING = const(31)

_IN = const(CHARGE | TRANSFER)  # all that puts charge into a cell
_OUT = const(DISCHARGE | TRANSFER | BLEED)

# A fault trips once its cause has lasted for the delay, and releases once the cause has been gone for the
# dwell. The nth trip without ten healthy minutes between latches until `clear`; 0 never latches.
# A measured row adds its limit's setting, and how far inside the limit it warns and lets go (mV, % or C).
TABLE = (
    # name, forbids, delay ms, dwell ms, latching trip, [setting, warning, release]
    ("overvoltage", _IN, 1000, 5000, 0, "overvoltage_mv", 25, 100),
    ("undervoltage", _OUT, 2000, 5000, 0, "undervoltage_mv", 100, 300),
    ("charge_overcurrent", CHARGE, 1000, 10000, 4, "charge_max_ma", 5, 10),
    ("discharge_overcurrent", DISCHARGE, 1000, 10000, 4, "discharge_max_ma", 5, 10),
    ("charge_hot", _IN | BLEED, 2000, 5000, 0, "charge_max_c", 3, 3),
    ("charge_cold", _IN, 2000, 5000, 0, "charge_min_c", 3, 3),
    ("discharge_hot", _OUT, 2000, 5000, 0, "discharge_max_c", 3, 3),
    ("discharge_cold", _OUT, 2000, 5000, 0, "discharge_min_c", 3, 3),
    ("short_circuit", EVERYTHING, 0, 0, 1),
    ("open_tap", EVERYTHING, 0, 5000, 0),
    ("implausible", EVERYTHING, 300, 5000, 0),
    ("stale", EVERYTHING, 0, 1000, 0),
    ("monitor_lost", EVERYTHING, 0, 1000, 0),
    ("monitor_reset", EVERYTHING, 0, 1000, 0),
    ("chip_overvoltage", _IN, 0, 5000, 0),
    ("chip_undervoltage", _OUT, 0, 5000, 0),
    ("chip_fault", EVERYTHING, 0, 5000, 0),
    ("chip_alert", EVERYTHING, 0, 5000, 0),
    ("thermistor", EVERYTHING, 1000, 5000, 0),
    ("current_sensor", EVERYTHING, 500, 10000, 4),  # an overload can drive it to a rail
    ("precharge", DISCHARGE, 0, 10000, 4),
    ("overrun", EVERYTHING, 500, 2000, 0),
    ("interference", SWITCH, 0, 5000, 3),
    ("stage_trip", SWITCH, 0, 10000, 3),
    ("no_effect", TRANSFER | BLEED, 0, 0, 1),
    ("charger", CHARGE, 0, 0, 1),
    ("settings", EVERYTHING, 0, 0, 0),
)
