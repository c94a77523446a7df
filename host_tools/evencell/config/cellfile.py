"""Cell files: a cell type's limits and equivalent circuit. docs/cells.md has the formats."""

import itertools
import struct
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from evencell.config import datasheet, paths, tomlfile
from evencell.config.cellmodel import (
    CAPACITY_RANGE_AH,
    MAX_DROP_V,
    MAX_LAG,
    MAX_SHIFT_V,
    RESISTANCES,
    TABLES,
    Circuit,
    Isotherm,
)

FORMAT = 1  # of a file with its own tables
MOST_ROUGHNESS = 20
_LOW_SOC, _GRAPHITE_LOW_V = 0.15, 2.95  # lithium cells with graphite rest above this; LTO and sodium, below
_LEAST_TRICKLE_MV = 2000  # that the setting takes
_TABLES_OF_A_FIT = {"ocv", "dynamics", "temperature"}
LIMITS = {
    "overvoltage_mv": (1000, 4900),
    "full_mv": (1000, 4900),
    "empty_mv": (500, 4900),
    "undervoltage_mv": (500, 4900),
    "balance_floor_mv": (500, 4900),
    "charge_max_mc": (1, 100_000),
    "discharge_max_mc": (1, 100_000),
    "charge_min_c": (-40, 85),
    "charge_max_c": (-40, 85),
    "discharge_min_c": (-40, 85),
    "discharge_max_c": (-40, 85),
}
OPTIONAL_LIMITS = {
    "charge_advised_mc": (1, 100_000),
    "pulse_pct": (100, 1000),
    "pulse_ms": (1000, 60_000),
    "deep_discharge_mv": (500, 4900),
    "balance_knee_mv": (0, 4500),
}
_RISING_LIMITS = (
    ("undervoltage_mv", "empty_mv", "full_mv", "overvoltage_mv"),
    ("undervoltage_mv", "balance_floor_mv", "full_mv"),
    ("charge_min_c", "charge_max_c"),
    ("discharge_min_c", "discharge_max_c"),
)


@dataclass(frozen=True)
class CellType:
    name: str
    path: Path
    capacity_ah: float
    limits: dict[str, int]
    circuit: Circuit
    rated_ah: float = 0.0  # what the limits' C-rates apply to; 0: capacity_ah
    limits_source: str = ""
    sensor_for_mc: int = 0  # the discharge rate that sizes the default current sensor; 0: the limit
    roughness: float = 1.0  # how many times a fitted file's model error to expect
    caveat: str = ""  # what in the model was not measured on this cell; shown wherever it is used
    currents_a: dict[str, float] = field(default_factory=dict)  # a datasheet's, such as "charge_max"

    def rate_mc(self, current: str) -> float:
        """A limit such as "charge_max" in thousandths of C, unrounded if it was given in amperes."""
        if current in self.currents_a:
            return 1000 * self.currents_a[current] / self.capacity_ah
        return self.limits[f"{current}_mc"]

    @property
    def rated_share(self) -> float:
        """The rated capacity over the measured one."""
        return self.rated_ah / self.capacity_ah or 1.0

    @property
    def usual_settings(self) -> dict[str, int]:
        """For the settings whose defaults suit only cells with a graphite anode."""
        if np.interp(_LOW_SOC, self.circuit.ocv_soc, self.circuit.ocv_v) > _GRAPHITE_LOW_V:
            return {}
        return {"trickle_mv": _LEAST_TRICKLE_MV}

    def firmware_model(self) -> tuple[object, ...]:
        """The literals that bms.estimation.circuit takes: 0.01 % of SOC, 0.1 mV, and currents in C."""
        circuit = self.circuit
        scales: dict[str, float] = dict.fromkeys(RESISTANCES, self.capacity_ah)
        grid = [
            isotherm.tables[key][point] * scales.get(key, 1) + (MAX_SHIFT_V if key == "shift_v" else 0)
            for isotherm in circuit.isotherms
            for point in range(len(circuit.soc))
            for key in TABLES
        ]
        return (
            self.limits["full_mv"],
            tuple(circuit.time_constants_s),
            circuit.hysteresis_rate,
            tuple(round(isotherm.celsius * 10) for isotherm in circuit.isotherms),
            _words([lag for isotherm in circuit.isotherms for lag in isotherm.lag]),
            _words(circuit.ocv_soc),
            _words(circuit.ocv_v),
            _words(circuit.soc),
            _words(grid),
            self.roughness,
        )


def was_within_limit(setting: str, value: int, most: int) -> bool:
    """Files may hold a current that a C-rate gave on the measured capacity, a few percent over the rated."""
    return setting in ("charge_max_ma", "discharge_max_ma") and most < value <= most * 1.04


def _words(values: list[float]) -> bytes:
    return struct.pack(f"<{len(values)}H", *(round(value * 10_000) for value in values))


def load_cell(name_or_path: str | Path, beside: Path | None = None) -> CellType:
    path = paths.find("cell", name_or_path, beside)
    return parse_cell(tomlfile.read(path))


def parse_cell(file: tomlfile.Table) -> CellType:
    file.check_kind("cell")
    file.check_format(datasheet.FORMAT)
    file.text("credit", "")
    return _fitted_cell(file) if _TABLES_OF_A_FIT & file.data.keys() else _datasheet_cell(file)


def _datasheet_cell(file: tomlfile.Table) -> CellType:
    limits_source = file.text("limits_source", "")
    sheet = datasheet.read(file, OPTIONAL_LIMITS)
    return CellType(
        file.path.stem,
        file.path,
        sheet.capacity_ah,
        sheet.limits,
        sheet.circuit,
        limits_source=limits_source,
        roughness=sheet.roughness,
        caveat=sheet.caveat,
        currents_a=sheet.currents_a,
    )


def _fitted_cell(file: tomlfile.Table) -> CellType:
    if "chemistry" in file.data:
        file.fail(
            "chemistry", "belongs in a datasheet file, which has no [ocv], [dynamics] or [[temperature]]"
        )
    capacity_ah = file.number("capacity_ah", *CAPACITY_RANGE_AH)
    rated_ah = file.number("rated_ah", capacity_ah / 2, 2 * capacity_ah, capacity_ah)
    limits_source = file.text("limits_source", "")
    sensor_for_mc = file.integer("sensor_for_mc", 0, LIMITS["discharge_max_mc"][1], 0)
    roughness, caveat = file.number("roughness", 1, MOST_ROUGHNESS, 1.0), file.text("caveat", "")
    limits = read_limits(file.table("limits"))
    circuit = _read_circuit(file, capacity_ah)
    file.finish()
    if not circuit.ocv_v[0] < limits["full_mv"] / 1000 < circuit.ocv_v[-1] + 0.25:
        span = f"{circuit.ocv_v[0]:.2f} to {circuit.ocv_v[-1]:.2f} V"
        file.fail("limits.full_mv", f"{limits['full_mv']} does not suit a cell that rests at {span}")
    return CellType(
        file.path.stem,
        file.path,
        capacity_ah,
        limits,
        circuit,
        rated_ah,
        limits_source,
        sensor_for_mc,
        roughness,
        caveat,
    )


def read_limits(table: tomlfile.Table) -> dict[str, int]:
    limits = {key: table.integer(key, *bounds) for key, bounds in LIMITS.items()}
    limits |= {key: table.integer(key, *bounds) for key, bounds in OPTIONAL_LIMITS.items() if key in table}
    table.finish()
    for chain in _RISING_LIMITS:
        for low, high in itertools.pairwise(chain):
            if limits[low] >= limits[high]:
                table.fail(low, f"{limits[low]} must be below {high}, which is {limits[high]}")
    return limits


def _read_circuit(file: tomlfile.Table, capacity_ah: float) -> Circuit:
    ocv = file.table("ocv")
    ocv_soc = _soc_points(ocv, 101)
    ocv_v = _rising(ocv, "volts", _sized(ocv, "volts", 0.5, 5, len(ocv_soc)))
    ocv.finish()

    dynamics = file.table("dynamics")
    soc = _soc_points(dynamics, 21)
    time_constants_s = _rising(dynamics, "time_constants_s", _sized(dynamics, "time_constants_s", 1, 1e5, 3))
    hysteresis_rate = dynamics.number("hysteresis_rate", 0, 1000)
    dynamics.finish()

    isotherms = [_read_isotherm(table, len(soc), capacity_ah) for table in file.tables("temperature")]
    if not 2 <= len(isotherms) <= 12:
        file.fail("temperature", f"needs 2 to 12 [[temperature]] tables, not {len(isotherms)}")
    if any(b.celsius - a.celsius < 1 for a, b in itertools.pairwise(isotherms)):
        file.fail("temperature", "each table's celsius must be at least 1 above the one before")
    return Circuit(ocv_soc, ocv_v, soc, time_constants_s, hysteresis_rate, isotherms)


def _read_isotherm(table: tomlfile.Table, points: int, capacity_ah: float) -> Isotherm:
    bounds = dict.fromkeys(RESISTANCES, (0.0, MAX_DROP_V / capacity_ah))
    bounds |= {"hysteresis_v": (0, MAX_SHIFT_V), "shift_v": (-MAX_SHIFT_V, MAX_SHIFT_V)}
    isotherm = Isotherm(
        table.number("celsius", -60, 100),
        _sized(table, "lag", 0, MAX_LAG, 2),
        {key: _sized(table, key, *bounds[key], points) for key in TABLES},
    )
    table.finish()
    if min(isotherm.tables["series_ohm"]) <= 0:
        table.fail("series_ohm", "must be above zero")
    return isotherm


def _sized(table: tomlfile.Table, key: str, low: float, high: float, count: int) -> list[float]:
    values = table.numbers(key, low, high)
    if len(values) != count:
        table.fail(key, f"needs {count} values, not {len(values)}")
    return values


def _soc_points(table: tomlfile.Table, most: int) -> list[float]:
    values = table.numbers("soc", 0, 1)
    if not 2 <= len(values) <= most or values[0] != 0 or values[-1] != 1:
        table.fail("soc", f"needs 2 to {most} values that run from 0 to 1")
    return _rising(table, "soc", values)


def _rising(table: tomlfile.Table, key: str, values: list[float]) -> list[float]:
    for low, high in itertools.pairwise(values):
        if round(high * 10_000) <= round(low * 10_000):
            table.fail(key, f"must rise by at least 0.0001 at each step, but {high} follows {low}")
    return values
