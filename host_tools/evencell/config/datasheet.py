"""Cell files that hold only what a datasheet says. The rest of the model is typical of the chemistry."""

import math
from dataclasses import dataclass

from evencell.config import chemistry as chemistries
from evencell.config import curve as curves
from evencell.config import tomlfile
from evencell.config.cellmodel import CAPACITY_RANGE_AH, Circuit
from evencell.config.chemistry import CHEMISTRIES, NAMES, Chemistry

FORMAT = 2
_ANY = 1e9  # so that a value in the wrong unit gets a message of its own
_LEAST_AH, _MOST_AH = CAPACITY_RANGE_AH
_RATES_C = (0.01, 100)
_DROPS_AT_1C_V = (0.004, 0.8)
_TRIP_ABOVE_FULL_MV = 50  # the usual tolerance of a charge voltage
_MOST_TRIP_ABOVE_FULL_MV = 300
_EMPTY_ABOVE_TRIP_MV = 200
_FLOOR_BELOW_FULL_MV = 50
# (lower, higher, least gap in mV), as the firmware's settings need them
_VOLTAGE_ORDER = (
    ("deep_discharge", "undervoltage", 50),
    ("undervoltage", "empty", 50),
    ("empty", "full", 200),
    ("full", "overvoltage", 30),
    ("undervoltage", "balance_floor", 50),
    ("balance_floor", "full", 20),
)
_COLDEST_C, _HOTTEST_C = -40, 85
_ROOM_C = (15, 30)  # every cell works here
_UNLIKE_V = 0.35  # a curve this far from the typical one is of another chemistry

# What is left of the roughness with the user's points, and what each volt of their correction adds to it.
# The first was set on logs of the NCR18650PF; the second is assumed.
_POINTS_SHARE = 0.65
_ROUGHNESS_PER_V = 80


@dataclass(frozen=True)
class Datasheet:
    """Of one cell, or of as many in parallel as the file says."""

    capacity_ah: float
    limits: dict[str, int]
    currents_a: dict[str, float]
    circuit: Circuit
    roughness: float
    caveat: str


def read(file: tomlfile.Table, bounds: dict[str, tuple[int, int]]) -> Datasheet:
    """`bounds` are those of a cell file's optional limits."""
    chemistry = _chemistry(file)
    cell_ah = file.number("capacity_ah", _LEAST_AH, _ANY)
    parallel = file.integer("parallel", 1, 1000, 1)
    capacity_ah = round(cell_ah * parallel, 6)
    if capacity_ah > _MOST_AH:
        file.fail("capacity_ah", f"{capacity_ah:g} Ah in all is over {_MOST_AH}; is it in ampere-hours?")

    table = file.table("limits")
    limits = _voltages(table, chemistry) | _temperatures(table)
    currents_a = _currents(table, cell_ah)
    limits |= {f"{name}_mc": math.floor(round(1000 * amps / cell_ah, 6)) for name, amps in currents_a.items()}
    limits |= {key: table.integer(key, *bounds[key]) for key in ("pulse_pct", "pulse_ms") if key in table}
    table.finish()

    span_v = limits["undervoltage_mv"] / 1000, limits["full_mv"] / 1000
    dc_ohm = _dc_ohm(file, chemistry, cell_ah)
    circuit = chemistry.circuit(*span_v, capacity_ah, dc_ohm / parallel)
    roughness, caveat = chemistry.roughness, f"the voltage curve is typical of {chemistry.name}, not measured"
    table = file.table("curve", required=False)
    if table.data:
        curve = curves.read_curve(table, cell_ah, *span_v)
        circuit = _with_curve(table, chemistry, circuit, capacity_ah, curve)
        corrected_v = curve.rate_c * cell_ah * dc_ohm
        by_points = math.hypot(_POINTS_SHARE * roughness, _ROUGHNESS_PER_V * corrected_v)
        roughness = min(round(by_points, 1), roughness)
        caveat = f"apart from its curve's points, the model is typical of {chemistry.name}, not measured"
    file.finish()
    group_a = {name: amps * parallel for name, amps in currents_a.items()}
    return Datasheet(capacity_ah, limits, group_a, circuit, roughness, caveat)


def _chemistry(file: tomlfile.Table) -> Chemistry:
    name = file.text("chemistry")
    return chemistries.find(name) or file.fail("chemistry", f"unknown value '{name}'; give one of {NAMES}")


def _voltages(table: tomlfile.Table, chemistry: Chemistry) -> dict[str, int]:
    mv = {name: _stated_mv(table, f"{name}_v", chemistry) for name in ("full", "undervoltage")}

    def optional(name: str, usual_mv: int) -> None:
        mv[name] = round(1000 * table.number(f"{name}_v", 0.5, 4.9, usual_mv / 1000))

    optional("overvoltage", mv["full"] + _TRIP_ABOVE_FULL_MV)
    optional("empty", mv["undervoltage"] + _EMPTY_ABOVE_TRIP_MV)
    floor_mv = max(round(1000 * chemistry.balance_floor_v), mv["empty"])
    optional("balance_floor", min(floor_mv, mv["full"] - _FLOOR_BELOW_FULL_MV))
    if "deep_discharge_v" in table:
        optional("deep_discharge", 0)
    for lower, higher, gap_mv in _VOLTAGE_ORDER:
        if lower in mv and mv[higher] - mv[lower] < gap_mv:
            blamed, other, side = (lower, higher, "below")
            if lower in ("undervoltage", "full"):
                blamed, other, side = (higher, lower, "above")
            gap = f"at least {gap_mv / 1000:g} V {side} {other}_v, which is {mv[other] / 1000:g}"
            table.fail(f"{blamed}_v", f"{mv[blamed] / 1000:g} must be {gap}")
    if mv["overvoltage"] > mv["full"] + _MOST_TRIP_ABOVE_FULL_MV:
        over = f"more than {_MOST_TRIP_ABOVE_FULL_MV / 1000:g} V above full_v"
        table.fail("overvoltage_v", f"{mv['overvoltage'] / 1000:g} is {over}, and would not protect the cell")
    return {f"{name}_mv": value for name, value in mv.items()}


def _stated_mv(table: tomlfile.Table, key: str, chemistry: Chemistry) -> int:
    volts, (low, high) = table.number(key, -_ANY, _ANY), getattr(chemistry, key)
    if not low <= volts <= high:
        suited = [
            each.name for each in CHEMISTRIES if getattr(each, key)[0] <= volts <= getattr(each, key)[1]
        ]
        advice = f"it would suit {' or '.join(suited)}" if suited else "give one cell's, in volts"
        table.fail(key, f"{volts:g} is outside {low:g} to {high:g} for {chemistry.name}; {advice}")
    return round(1000 * volts)


def _temperatures(table: tomlfile.Table) -> dict[str, int]:
    """Rounded inwards. A datasheet may allow more than the thermistors are trusted to read."""
    limits = {}
    for way in "charge", "discharge":
        coldest, hottest = table.number(f"{way}_min_c", -60, _ANY), table.number(f"{way}_max_c", -_ANY, _ANY)
        if coldest > _ROOM_C[0]:
            table.fail(
                f"{way}_min_c", f"{coldest:g} is over {_ROOM_C[0]}; give the coldest, in degrees Celsius"
            )
        if not _ROOM_C[1] <= hottest <= _HOTTEST_C:
            meaning = f"this is the hottest in degrees Celsius, and the current is {way}_max_a"
            table.fail(f"{way}_max_c", f"{hottest:g} is outside {_ROOM_C[1]} to {_HOTTEST_C}; {meaning}")
        limits |= {f"{way}_min_c": max(math.ceil(coldest), _COLDEST_C), f"{way}_max_c": math.floor(hottest)}
    return limits


def _currents(table: tomlfile.Table, cell_ah: float) -> dict[str, float]:
    names = ["charge_max", "discharge_max"] + ["charge_advised"] * ("charge_advised_a" in table)
    currents_a = {name: table.number(f"{name}_a", -_ANY, _ANY) for name in names}
    for name, amps in currents_a.items():
        if not _RATES_C[0] <= amps / cell_ah <= _RATES_C[1]:
            rate = f"{amps:g} A is {amps / cell_ah:.3g} C for capacity_ah = {cell_ah:g}"
            advice = "give one cell's, in amperes and ampere-hours" if amps > 0 else "it must be above zero"
            table.fail(f"{name}_a", f"{rate}, outside {_RATES_C[0]:g} to {_RATES_C[1]:g} C; {advice}")
    if currents_a.get("charge_advised", 0) > currents_a["charge_max"]:
        table.fail(
            "charge_advised_a", f"must not be above charge_max_a, which is {currents_a['charge_max']:g}"
        )
    return currents_a


def _dc_ohm(file: tomlfile.Table, chemistry: Chemistry, cell_ah: float) -> float:
    factors = {"dc_resistance_mohm": 1.0, "ac_resistance_mohm": chemistry.dc_over_ac}
    given = [key for key in factors if key in file]
    if len(given) > 1:
        file.fail("ac_resistance_mohm", "remove it; dc_resistance_mohm is given, and says more")
    if not given:
        near = "".join(f" (found '{key}')" for key in file.data if "resist" in key or "imped" in key)
        file.fail("ac_resistance_mohm", f"missing{near}; give this, at 1 kHz, or dc_resistance_mohm")
    mohm = file.number(given[0], 0, _ANY)
    low, high = (1000 * volts / cell_ah / factors[given[0]] for volts in _DROPS_AT_1C_V)
    if not low <= mohm <= high:
        span = f"{low:.2g} to {float(f'{high:.2g}'):g} for capacity_ah = {cell_ah:g}"
        file.fail(given[0], f"{mohm:g} is outside {span}; give one cell's, in milliohms and ampere-hours")
    return mohm * factors[given[0]] / 1000


def _with_curve(
    table: tomlfile.Table, chemistry: Chemistry, circuit: Circuit, capacity_ah: float, curve: curves.Curve
) -> Circuit:
    if chemistry.is_flat:
        circuit = curves.with_slow_resistance(circuit, capacity_ah, curve)
    offset_v = curves.offset_v(circuit, capacity_ah, curve)
    if abs(offset_v) > _UNLIKE_V:
        where = (
            f"{abs(offset_v):.2f} V {'above' if offset_v > 0 else 'below'} a typical {chemistry.name} cell"
        )
        table.fail("volts", f"at rest these lie {where}; check chemistry, current_a and the resistance")
    return curves.through_points(circuit, capacity_ah, curve)
