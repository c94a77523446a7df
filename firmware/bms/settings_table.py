"""Every circuit's settings, declared once and checked as a whole. Loaded only while it is needed.

The unit is the end of the name. Each controller adds its own rows.
"""

from micropython import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Collection, Iterator

    from bms.settings import Row, Settings

# In a limit's row, the cell type's value replaces this mark: a limit can be tightened, never loosened.
_CELL = const(-1000)

_COMMON = (
    # name, default, lowest, highest, help
    ("overvoltage_mv", _CELL, 2000, _CELL, "charging stops above this"),
    ("full_mv", _CELL, 2000, _CELL, "a full cell"),
    ("empty_mv", _CELL, _CELL, 4500, "an empty cell"),
    ("undervoltage_mv", _CELL, _CELL, 4500, "discharging stops below this"),
    ("charge_max_ma", _CELL, 10, _CELL, "most charge current"),
    ("discharge_max_ma", _CELL, 10, _CELL, "most discharge current"),
    ("charge_min_c", _CELL, _CELL, 90, "coldest for charging"),
    ("charge_max_c", _CELL, -40, _CELL, "hottest for charging"),
    ("discharge_min_c", _CELL, _CELL, 90, "coldest for discharging"),
    ("discharge_max_c", _CELL, -40, _CELL, "hottest for discharging"),
    ("thermistors", 3, 1, 3, "fitted on each chip: 1 TS1, 2 TS2, 3 both"),
    ("current_zero_bp", 0, -200, 200, "sensor offset, 0.01 % of its range"),
    ("current_gain_bp", 10000, 9000, 11000, "sensor gain, 0.01 %"),
    ("precharge_ms", 2000, 200, 20000, "time allowed for precharge"),
    ("balance_auto", 1, 0, 1, "1 balances when needed"),
    ("balance_floor_mv", _CELL, _CELL, 4500, "no balancing from a cell below this"),
    ("balance_limit_h", 48, 1, 2000, "longest run without progress"),
    ("charge_advised_ma", _CELL, 10, 2_500_000, "most that outside chargers are told"),
    ("pulse_pct", _CELL, 100, _CELL, "pulse current, of the most"),
    ("pulse_ms", _CELL, 1000, _CELL, "longest pulse"),
    ("deep_discharge_mv", _CELL, _CELL, 4500, "a cell below this is never charged"),
    ("current_reversed", 0, 0, 1, "1 inverts the sensor's sign"),
    ("current_drift_bp", 30, 1, 500, "sensor drift, 0.01 % of its range"),
    ("balance_knee_mv", _CELL, 0, 4500, "a cell below this lifts the floor"),
)

# (lower, higher, least gap)
_ORDER = (
    ("deep_discharge_mv", "undervoltage_mv", 50),
    ("undervoltage_mv", "empty_mv", 50),
    ("empty_mv", "full_mv", 200),
    ("undervoltage_mv", "full_mv", 350),  # undervoltage releases 300 mV up, which a charge must reach
    ("full_mv", "overvoltage_mv", 30),
    ("balance_floor_mv", "overvoltage_mv", 50),
    ("charge_min_c", "charge_max_c", 10),
    ("discharge_min_c", "discharge_max_c", 10),
)


class Table:
    def __init__(self, limits: dict[str, int], rows: tuple[Row, ...], order: tuple) -> None:
        self.rows = _COMMON + rows
        self._limits = limits
        self.order = _ORDER + order

    def resolved(self, name: str, value: int) -> int:
        return self._limits[name] if value == _CELL else value

    def names(self) -> list[str]:
        return [name for name, *_ in self.rows]

    def describe(self, name: str) -> tuple[int, int, str]:
        """Lowest value, highest value and help."""
        for row_name, _, lowest, highest, help_text in self.rows:
            if row_name == name:
                return self.resolved(name, lowest), self.resolved(name, highest), help_text
        raise ValueError("unknown setting '%s'" % name)

    def lines(self, names: Collection[str], settings: Settings) -> Iterator[str]:
        """Of all the settings, if no names are given."""
        for member in self.members(names, settings):
            name, value = member.popitem()
            yield "%s = %d  (%d to %d; %s)\r\n" % ((name, value) + self.describe(name))

    def members(self, names: Collection[str], settings: Settings) -> Iterator[dict[str, int]]:
        for wanted in names or self.rows:
            name = wanted if isinstance(wanted, str) else wanted[0]
            yield {name: getattr(settings, name)}

    def check(self, values: dict[str, int], settings: Settings) -> None:
        """Raise ValueError unless these values go together with the rest of the settings."""
        for name, value in values.items():
            low, high, _ = self.describe(name)
            if not low <= value <= high:
                raise ValueError("%s must be %d to %d, not %d" % (name, low, high, value))
        for lower, higher, gap in self.order:
            low = values.get(lower, getattr(settings, lower))
            high = values.get(higher, getattr(settings, higher))
            if high - low < gap:
                raise ValueError(
                    "%s (%d) must be at least %d above %s (%d)" % (higher, high, gap, lower, low)
                )
