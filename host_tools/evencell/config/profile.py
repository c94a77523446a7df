"""Profiles: a circuit, a pack and the hardware around them. docs/files.md has the format."""

import dataclasses
import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from evencell.config import cellfile, parts, paths, stranding, tomlfile
from evencell.config.cellfile import CellType
from evencell.config.loader import Firmware
from evencell.config.rule import Rule, read_rule
from evencell.config.topologies import TOPOLOGIES, Topology
from evencell.errors import InputError, warn

HARDWARE = {
    # key: default (0: worked out from the pack), lowest, highest, help
    "spi_khz": (0, 100, 1000, "SPI clock; 1000 up to two chips, else 250"),
    "current_range_ma": (0, 100, 4_000_000, "current at either rail of the ADC; 1.5 times the higher limit"),
    "load_range_mv": (0, 5000, 1_000_000, "load voltage at the ADC's top rail; 5 V a cell"),
    "ntc_ohm": (10_000, 1000, 100_000, "thermistor at 25 C"),
    "ntc_beta": (3435, 2000, 5000, "its B constant"),
    "divider_top_ohm": (1470, 0, 100_000, "in series with it"),
    "divider_low_ohm": (1820, 100, 100_000, "the resistor that the monitor measures across"),
}
_MOST_MA = 2_500_000
_CURRENTS = ("charge_max", "discharge_max", "charge_advised")  # each in _mc or, in a profile, in _ma
_LIMITS = cellfile.LIMITS | cellfile.OPTIONAL_LIMITS | {f"{name}_ma": (10, _MOST_MA) for name in _CURRENTS}
_USUAL_PULSE = {"pulse_pct": 200, "pulse_ms": 5000}  # assumed, where a cell file gives no rating
_KNEE_SOC = 0.22  # early enough for a balancer to help a weak cell, and clear of cycles down to 30 %
_DEEP_DISCHARGE_MV = 1500  # about where a graphite anode's copper starts to dissolve


@dataclass(frozen=True)
class Profile:
    name: str
    topology: Topology
    cell: CellType
    cells: int
    capacity_ah: float
    chip_cells: tuple[int, ...] = ()  # empty: spread evenly
    precharge: bool = False
    circuit: dict[str, int] = field(default_factory=dict)
    given_hardware: dict[str, int] = field(default_factory=dict)
    given_limits: dict[str, int] = field(default_factory=dict)
    settings: dict[str, int] = field(default_factory=dict)
    sources: tuple[Path, ...] = ()
    rule: Rule | None = None  # in place of the topology's controller
    monitor: str = "spi"
    current_sensor: str = "adc"
    inverter: parts.Inverter | None = None

    @property
    def parts(self) -> tuple[str, ...]:
        """The optional ones that it has, by the names of their tables in a board file."""
        fitted = {"tesla": self.monitor == "tesla", "ina228": self.has_ina228, "can": self.inverter}
        return tuple(name for name, there in fitted.items() if there)

    @property
    def has_ina228(self) -> bool:
        return self.current_sensor == "ina228"

    @property
    def controller(self) -> str:
        """The firmware module that has the class Controller."""
        return self.rule.module if self.rule else self.topology.controller

    @property
    def capacity_mah(self) -> int:
        return round(1000 * self.capacity_ah)

    @property
    def chips(self) -> tuple[int, ...]:
        """Cells on each monitor, from the negative end."""
        if sum(self.chip_cells) == self.cells:
            return self.chip_cells
        count = math.ceil(self.cells / 6)
        return tuple(self.cells // count + (i < self.cells % count) for i in range(count))

    @property
    def limits(self) -> dict[str, int]:
        """The cell type's limits for this capacity, by the names of the settings that they bound."""
        stated = {**self.cell.limits, **self.given_limits}
        rated_mah = self.capacity_ah * self.cell.rated_share * 1000
        range_ma = self.given_hardware.get("current_range_ma", 2 * _MOST_MA)
        if self.has_ina228:
            range_ma = parts.ina228_range_ma(self.given_hardware["shunt_uohm"])
        most_ma = range_ma * 4 // 5  # it must see a trip
        charge_ma, discharge_ma = (min(self._current_ma(n, rated_mah), most_ma) for n in _CURRENTS[:2])
        advised = self.states("charge_advised") or (
            "charge_advised_mc" in stated and not self.states("charge_max")
        )
        return {
            **{key: stated[key] for key in cellfile.LIMITS if not key.endswith("_mc")},
            "charge_max_ma": charge_ma,
            "discharge_max_ma": discharge_ma,
            "charge_advised_ma": self._current_ma("charge_advised", rated_mah) if advised else charge_ma,
            **{key: stated.get(key, usual) for key, usual in _USUAL_PULSE.items()},
            "deep_discharge_mv": stated.get(
                "deep_discharge_mv", max(min(_DEEP_DISCHARGE_MV, stated["undervoltage_mv"] * 3 // 4), 400)
            ),
            "balance_knee_mv": stated.get("balance_knee_mv", _knee_mv(self.cell)),
            **({"float_mv": parts.float_mv(self.cell)} if self.inverter else {}),
        }

    def states(self, current: str) -> bool:
        """Whether the profile itself gives this current, such as "charge_max", in either unit."""
        return f"{current}_mc" in self.given_limits or f"{current}_ma" in self.given_limits

    def _current_ma(self, name: str, mah: float, usual_mc: int = 0) -> int:
        given = self.given_limits
        if f"{name}_ma" in given:
            return given[f"{name}_ma"]
        mc = given.get(f"{name}_mc") or usual_mc or self.cell.rate_mc(name)
        return max(min(round(mc * mah / 1000), _MOST_MA), 10)

    @property
    def hardware(self) -> dict[str, int]:
        """Boards are built to the default sensor range, so correcting a cell's rating must not move it."""
        charge_ma = self._current_ma("charge_max", self.capacity_mah)
        discharge_ma = self._current_ma("discharge_max", self.capacity_mah, self.cell.sensor_for_mc)
        return {
            **{key: row[0] for key, row in HARDWARE.items()},
            "spi_khz": 1000 if len(self.chips) <= 2 else 250,
            "current_range_ma": max(charge_ma, discharge_ma, 100) * 3 // 2,
            "load_range_mv": 5000 * self.cells,
            **(parts.TESLA_HARDWARE if self.monitor == "tesla" else {}),
            **self.given_hardware,
            **(parts.ina228_hardware(self.given_hardware, self.limits) if self.has_ina228 else {}),
        }

    @property
    def first_settings(self) -> dict[str, int]:
        """Those that differ from the firmware's defaults, until a board's saved ones take over."""
        usual = dict(self.cell.usual_settings) if self.topology.has_charger and not self.rule else {}
        if self.has_ina228:
            usual["current_drift_bp"] = parts.ina228_drift_bp(self.hardware)
        return usual | self.settings

    def controller_class(self, firmware: Firmware) -> Any:
        if not self.rule:
            return firmware.load(self.controller).Controller
        parts = self._parts_with_settings(firmware)
        return self.rule.controller(firmware, [row[0] for part in parts for row in part.SETTINGS])

    def firmware_settings(self) -> Any:
        """The firmware's own Settings for this profile, so that both judge a value alike."""
        settings = self.default_settings()
        settings.change(self.first_settings)
        return settings

    def default_settings(self) -> Any:
        """Before the profile's own, and unchecked."""
        firmware = Firmware()
        owners = [self.controller_class(firmware), *self._parts_with_settings(firmware)]
        rows, order = (sum((getattr(owner, key) for owner in owners), ()) for key in ("SETTINGS", "ORDER"))
        return firmware.load("bms.settings").Settings(self.limits, rows, order)

    def _parts_with_settings(self, firmware: Firmware) -> list[Any]:
        return [firmware.load("bms.inverter.sender").Inverter] if self.inverter else []


def _knee_mv(cell: CellType) -> int:
    """Where a flat curve's lower knee begins, after a discharge; 0 if the floor is below its middle."""
    circuit = cell.circuit
    if cell.limits["balance_floor_mv"] < 1000 * np.interp(0.5, circuit.ocv_soc, circuit.ocv_v):
        return 0
    mild = min(circuit.isotherms, key=lambda isotherm: abs(isotherm.celsius - 25))
    hysteresis_v = np.interp(_KNEE_SOC, circuit.soc, mild.tables["hysteresis_v"])
    return round(1000 * float(np.interp(_KNEE_SOC, circuit.ocv_soc, circuit.ocv_v) - hysteresis_v))


def load_profile(name: str | Path, beside: Path | None = None) -> Profile:
    path = paths.find("profile", name, beside)
    file = tomlfile.read(path)
    file.check_kind("profile")
    file.check_format(1)
    topology = TOPOLOGIES[file.text("topology", choices=TOPOLOGIES)]
    cell = read_cell(file, None)
    profile = Profile(
        name=path.stem,
        topology=topology,
        cell=cell,
        cells=check_count(file, "cells", file.integer("cells", 0, 10**6), topology),
        capacity_ah=file.number("capacity_ah", 0.1, 1000, cell.capacity_ah),
        chip_cells=tuple(int(count) for count in file.numbers("chip_cells", 3, 6, [])),
        sources=(path, cell.path),
    )
    if profile.chip_cells and (sum(profile.chip_cells) != profile.cells or len(profile.chip_cells) > 32):
        file.fail("chip_cells", f"must add up to {profile.cells} cells on at most 32 chips")
    profile = refine(profile, file)
    file.finish()
    return profile


def read_cell(table: tomlfile.Table, default: CellType | None) -> CellType:
    if default and "cell" not in table:
        return default
    name = table.text("cell")
    try:
        path = paths.find("cell", name, table.path.parent)
    except InputError as error:
        table.fail("cell", str(error))
    return cellfile.load_cell(path)


def check_count(table: tomlfile.Table, key: str, cells: int, topology: Topology) -> int:
    if cells not in topology.counts:
        table.fail(key, f"{cells} cells, but the {topology.name} circuit takes {topology.describe_counts()}")
    return cells


def refine(profile: Profile, file: tomlfile.Table) -> Profile:
    """Apply what profiles and scenarios share: `controller`, and every table but a scenario's own."""
    if "controller" in file:
        rule = read_rule(file)
        profile = dataclasses.replace(profile, rule=rule, sources=(*profile.sources, rule.path))
    hardware = file.table("hardware", required=False)
    circuit = file.table("circuit", required=False)
    bounds = {key: row[1:3] for key, row in (HARDWARE | parts.INA228_HARDWARE).items()}
    profile = dataclasses.replace(
        profile,
        precharge=hardware.flag("precharge", profile.precharge),
        monitor=hardware.text("monitor", profile.monitor, parts.MONITORS),
        current_sensor=hardware.text("current_sensor", profile.current_sensor, parts.CURRENT_SENSORS),
        inverter=parts.read_inverter(file, profile.inverter),
        circuit=profile.circuit | _integers(circuit, profile.topology.parameters),
        given_hardware=profile.given_hardware | _integers(hardware, bounds),
        given_limits=_refined_limits(profile.given_limits, file.table("limits", required=False)),
    )
    for key in sorted(profile.topology.parameters.keys() - profile.circuit.keys()):
        circuit.fail(key, "missing")
    parts.check(profile, file, hardware)
    try:
        bare = profile.default_settings()
        stranding.check_released_order(bare, dataclasses.replace(profile, settings={}).first_settings)
    except ValueError as error:
        file.fail("limits", str(error))
    except (AttributeError, TypeError) as error:  # only a rule's ORDER can name what is not there
        file.fail("controller", f"its SETTINGS lack what its ORDER names; see spread_settings ({error})")
    bounds = {row[0]: bare.describe(row[0])[:2] for row in bare.rows}
    settings = profile.settings | _settings(file.table("settings", required=False), bounds)
    profile = dataclasses.replace(profile, settings=settings)
    try:
        corrections = stranding.corrections(bare, profile.first_settings)
    except ValueError as error:
        file.fail("settings" if settings else "limits", str(error))
    for name, value in corrections.items():
        warn(f"{file.path.name}: settings.{name} would {stranding.HARM[name]}; taking {value}")
    return dataclasses.replace(profile, settings=settings | corrections)


def _settings(table: tomlfile.Table, bounds: dict[str, tuple[int, int]]) -> dict[str, int]:
    for key, (_, most) in bounds.items():
        value = table.data.get(key)
        if isinstance(value, int) and cellfile.was_within_limit(key, value, most):
            warn(f"{table.path.name}: settings.{key} = {value} is over the cell type's limit; taking {most}")
            table.data[key] = most
    return _integers(table, bounds)


def _refined_limits(before: dict[str, int], table: tomlfile.Table) -> dict[str, int]:
    """A current in one unit replaces the same current in the other."""
    given = _integers(table, _LIMITS)
    for name in _CURRENTS:
        if f"{name}_mc" in given and f"{name}_ma" in given:
            table.fail(f"{name}_ma", f"give either this or {name}_mc")
    replaced = {key[:-3] for key in given} & set(_CURRENTS)
    return {key: value for key, value in before.items() if key[:-3] not in replaced} | given


def _integers(table: tomlfile.Table, bounds: dict[str, tuple[int, int]]) -> dict[str, int]:
    values = {key: table.integer(key, *bounds[key]) for key in bounds if key in table}
    table.finish()
    return values
