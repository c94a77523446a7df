"""Scenario files: a pack, its profile, and what happens to it. docs/simulator.md has the format."""

import dataclasses
import os
import statistics
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from evencell.config import changes as overrides
from evencell.config import paths, tomlfile
from evencell.config.cellfile import CellType
from evencell.config.profile import Profile, check_count, load_profile, read_cell, refine
from evencell.errors import InputError, warn
from evencell.sim.current_log import CurrentLog, read_current_log
from evencell.sim.pack.cells import soc_at_rest

LONGEST_S = 90 * 86400
_FAULTS_OF_PARTS = {
    "can": ("can_unplugged", "can_short", "can_stuck", "can_controller_silent", "can_controller_reset"),
    "ina228": ("current_sensor_reset", "current_sensor_frozen"),
    "tesla": ("fault_line_low", "fault_line_open"),
}
FAULTS = (
    "open_tap",
    "spi_noise",
    "spi_interference",
    "monitor_silent",
    "monitor_zeros",
    "monitor_frozen",
    "monitor_reset",
    "monitor_fault",
    "monitor_alert",
    "thermistor_open",
    "thermistor_short",
    "current_sensor",
    "short_circuit",
    "load_short",
    "stage_trip",
    "stage_dead",
    "power_cycle",
    "hang",
    "charge_switch_welded",
    "discharge_switch_welded",
    "current_reversed",
    *(kind for kinds in _FAULTS_OF_PARTS.values() for kind in kinds),
)
_MOST_A = 4000
_OVERFULL_SOC = 1.1
_LATEST_OBEYING_S = 3600
_CONDITIONS = {
    "current_a": (-_MOST_A, _MOST_A),
    "temperature_c": (-45, 120),
    "mains_v": (0, 300),
    "mains_hz": (10, 400),
}


@dataclass(frozen=True)
class Fault:
    kind: str
    tap: int = 0
    rate: float = 0.0
    chip: int = 1
    channel: int = 1


@dataclass(frozen=True)
class Event:
    at_s: float
    conditions: dict[str, float] = field(default_factory=dict)
    fault: Fault | None = None
    for_s: float | None = None
    current_log: CurrentLog | None = None  # in place of the condition current_a
    obeys_after_s: float | None = None  # this and the next belong to this event's current
    charge_v: float | None = None

    @property
    def sets_current(self) -> bool:
        return "current_a" in self.conditions or self.current_log is not None


@dataclass(frozen=True)
class Imperfections:
    """The [plant] table: how the pack and its sensors fall short of ideal."""

    seed: int = 1
    resistance_spread_pct: float = 5.0  # lowest to highest
    cell_offset_mv: float = 1.0  # each monitor input is off by up to this
    current_offset_ma: float | None = None  # default: 0.03 % of the sensor's range
    lead_mohm: float = 10.0  # of each tap wire, shared by sensing and the stage
    ticks_start_ms: int = 2**30 - 20_000  # so that every run crosses the wrap
    cell: CellType | None = None  # default: the one that the firmware is told
    resistance_pct: tuple[float, ...] = ()  # this and the next three: empty, or one for each cell
    link_mohm: tuple[float, ...] = ()
    leak_ma: tuple[float, ...] = ()
    warmer_c: tuple[float, ...] = ()
    tick_jitter_ms: float = 0.0
    fault_hold_s: float | None = None  # of a contactor on FAULT and ALERT; by default none is fitted


@dataclass(frozen=True)
class Cycling:
    count: int
    discharge_a: float
    charge_a: float
    rest_s: float
    obeys_after_s: float | None = None  # with it, the load obeys too


@dataclass(frozen=True)
class Scenario:
    name: str
    profile: Profile
    duration_s: int
    soc: tuple[float, ...]
    capacity_ah: tuple[float, ...]  # the truth
    events: tuple[Event, ...] = ()
    plant: Imperfections = Imperfections()
    board: str = "pico"
    end_after_idle_s: int | None = None
    sources: tuple[Path, ...] = ()
    cycling: Cycling | None = None


Source = str | os.PathLike[str] | Mapping[str, Any] | Scenario


def load_scenario(name: Source, changes: Mapping[str, Any] | None = None) -> Scenario:
    """From a built-in name, a path or a dict with a file's keys. `changes` overrides some of them."""
    if isinstance(name, Scenario):
        if changes:
            raise InputError("changes need a scenario's name, path or dict, and not one that is loaded")
        return name
    if isinstance(name, Mapping):
        file = tomlfile.given(name, "scenario")
    elif isinstance(name, str | os.PathLike):
        file = tomlfile.read(paths.find("scenario", os.fspath(name)))
        file.origin = os.fspath(name)  # for a built-in, that is shorter than its path
    else:
        raise InputError(f"a scenario is a built-in name, a path or a dict, not {name!r}")
    file.check_kind("scenario")
    if not changes:
        return parse(file)
    file = overrides.apply(file, changes)
    for given, replaced in ("voltage_v", "soc_pct"), ("soc_pct", "voltage_v"):
        if changes.get(f"pack.{given}") is not None and f"pack.{replaced}" not in changes:
            file.data["pack"].pop(replaced, None)
    return parse(file)


def warn_of_late_events(scenario: Scenario, idle_end_s: int | None = None) -> None:
    """Before a run, of the events beyond its duration. After one that ended sooner, of those it missed."""
    if idle_end_s is None:
        late = [event.at_s for event in scenario.events if event.at_s > scenario.duration_s]
        end = f"duration_s is {scenario.duration_s}"
    else:
        late = [event.at_s for event in scenario.events if idle_end_s < event.at_s <= scenario.duration_s]
        end = f"{'[cycling]' if scenario.cycling else 'end_after_idle_s'} ended it at {idle_end_s} s"
    if late:
        more = f", with {len(late) - 1} more after it" if late[1:] else ""
        warn(f"{scenario.name}: the event at {late[0]:.10g} s is after the end of the run ({end}){more}")


def parse(file: tomlfile.Table) -> Scenario:
    file.check_format(1)
    profile = load_profile(_named(file, "profile", file.text("profile")))
    pack = file.table("pack")
    cell = read_cell(pack, profile.cell)
    if ("voltage_v" in pack) == ("soc_pct" in pack):
        pack.fail("voltage_v", "give either this or soc_pct, one value for each cell")
    key = "voltage_v" if "voltage_v" in pack else "soc_pct"
    values = pack.numbers(key, *((1.0, 4.9) if key == "voltage_v" else (0, 100)))
    cells = check_count(pack, key, len(values), profile.topology)
    nominal_ah = profile.capacity_ah if cell.path == profile.cell.path else cell.capacity_ah
    capacities = _each_cell(pack, "capacity_ah", 0.1, 1000, cells) or (nominal_ah,) * cells
    pack.finish()
    profile = dataclasses.replace(profile, cell=cell, cells=cells, capacity_ah=statistics.mean(capacities))
    profile = refine(profile, file)
    events = [read_event(each, profile, each.number("at_s", 0, LONGEST_S)) for each in file.tables("event")]
    events.sort(key=lambda event: event.at_s)
    start_c = {key: value for e in events if not e.at_s for key, value in e.conditions.items()}.get(
        "temperature_c", 25
    )
    board = file.text("board", "pico")
    plant = file.table("plant", required=False)
    true_ah = _each_cell(plant, "capacity_ah", 0.01, 2000, cells) or capacities
    flaws = _imperfections(plant, cells)
    true_cell = flaws.cell or cell
    socs = [
        soc_at_rest(true_cell, value, start_c + warmer_c) if key == "voltage_v" else value / 100
        for value, warmer_c in zip(values, flaws.warmer_c or [0] * cells, strict=True)
    ]
    if max(socs) > _OVERFULL_SOC:
        warn(f"{file.path.name}: pack.voltage_v is far above a full {true_cell.name} cell; give pack.soc_pct")
    logs = [event.current_log.path for event in events if event.current_log]
    scenario = Scenario(
        name=file.path.stem,
        profile=profile,
        duration_s=file.integer("duration_s", 1, LONGEST_S),
        soc=tuple(socs),
        capacity_ah=true_ah,
        events=tuple(events),
        plant=flaws,
        board=str(_named(file, "board", board)),
        end_after_idle_s=file.integer("end_after_idle_s", 10, LONGEST_S)
        if "end_after_idle_s" in file
        else None,
        sources=(file.path, cell.path, *profile.sources, true_cell.path, *logs),
        cycling=_cycling(file, events) if "cycling" in file else None,
    )
    file.finish()
    return scenario


def _named(file: tomlfile.Table, kind: str, name: str) -> Path:
    try:
        return paths.find(kind, name, file.path.parent)
    except InputError as error:
        file.fail(kind, str(error))


def read_event(table: tomlfile.Table, profile: Profile, at_s: float = 0) -> Event:
    """What happens, from a file's [[event]] or from a bench's arguments."""
    conditions = {key: table.number(key, *bounds) for key, bounds in _CONDITIONS.items() if key in table}
    fault = None
    if "fault" in table:
        kind = table.text("fault", choices=FAULTS)
        for part, kinds in _FAULTS_OF_PARTS.items():
            if kind in kinds and part not in profile.parts:
                table.fail("fault", f"{kind} needs a profile with the part '{part}'")
        on_chip = kind.startswith("thermistor") or kind in ("monitor_reset", "monitor_fault", "monitor_alert")
        fault = Fault(
            kind,
            tap=table.integer("tap", 0, profile.cells) if kind == "open_tap" else 0,
            rate=table.number("rate", 0, 1) if kind == "spi_noise" else 0,
            chip=table.integer("chip", 1, len(profile.chips), 1) if on_chip else 1,
            channel=table.integer("channel", 1, 2, 1) if kind.startswith("thermistor") else 1,
        )
    for_s = table.number("for_s", 0.001, LONGEST_S) if "for_s" in table else None
    if "current_log" in table and "current_a" in conditions:
        table.fail("current_log", "give either this or current_a")
    log = read_current_log(table, _MOST_A) if "current_log" in table else None
    manners = {
        key: table.number(key, *bounds)
        for key, bounds in (("obeys_after_s", (0, _LATEST_OBEYING_S)), ("charge_v", (1, 1000)))
        if key in table
    }
    table.finish()
    event = Event(at_s, conditions, fault, for_s, log, **manners)
    for key in () if event.sets_current else manners:
        table.fail(key, "belongs to a load or a charger; give current_a or current_log with it")
    if event.charge_v and conditions.get("current_a", 0) < 0:
        warn(f"{table.path.name}: charge_v does nothing, because a negative current_a is a load")
    if not (conditions or fault or log):
        key = "at_s" if "at_s" in table.data else "conditions"
        table.fail(key, f"nothing happens; add a fault or one of {', '.join(_CONDITIONS)}, current_log")
    if conditions.get("mains_v") and not profile.topology.has_charger:
        warn(
            f"{table.path.name}: mains_v does nothing, because the {profile.topology.name} circuit has no"
            " charger. For an outside charger, give a positive current_a"
        )
    return event


def _cycling(file: tomlfile.Table, events: list[Event]) -> Cycling:
    table = file.table("cycling")
    cycling = Cycling(
        count=table.integer("count", 1, 10_000, 1),
        discharge_a=table.number("discharge_a", 0.001, _MOST_A),
        charge_a=table.number("charge_a", 0.001, _MOST_A),
        rest_s=table.number("rest_s", 0, LONGEST_S, 600),
        obeys_after_s=table.number("obeys_after_s", 0, _LATEST_OBEYING_S)
        if "obeys_after_s" in table
        else None,
    )
    table.finish()
    for event in events:
        if event.sets_current:
            file.fail("cycling", f"it sets the current, so the event at {event.at_s:.10g} s cannot")
    return cycling


def _each_cell(table: tomlfile.Table, key: str, low: float, high: float, cells: int) -> tuple[float, ...]:
    """From one value, or from one for each cell. Empty without the key."""
    if key not in table:
        return ()
    if not isinstance(table.value(key), list):
        return (table.number(key, low, high),) * cells
    values = table.numbers(key, low, high)
    if len(values) != cells:
        table.fail(key, f"{len(values)} values for {cells} cells")
    return tuple(values)


def _imperfections(table: tomlfile.Table, cells: int) -> Imperfections:
    usual = Imperfections()
    result = Imperfections(
        seed=table.integer("seed", 0, 2**32, usual.seed),
        resistance_spread_pct=table.number("resistance_spread_pct", 0, 100, usual.resistance_spread_pct),
        cell_offset_mv=table.number("cell_offset_mv", 0, 50, usual.cell_offset_mv),
        current_offset_ma=table.number("current_offset_ma", -1e5, 1e5)
        if "current_offset_ma" in table
        else None,
        lead_mohm=table.number("lead_mohm", 0, 200, usual.lead_mohm),
        ticks_start_ms=table.integer("ticks_start_ms", 0, 2**30 - 1, usual.ticks_start_ms),
        cell=read_cell(table, None) if "cell" in table else None,
        resistance_pct=_each_cell(table, "resistance_pct", 10, 10_000, cells),
        link_mohm=_each_cell(table, "link_mohm", 0, 1000, cells),
        leak_ma=_each_cell(table, "leak_ma", 0, 100_000, cells),
        warmer_c=_each_cell(table, "warmer_c", -60, 100, cells),
        tick_jitter_ms=table.number("tick_jitter_ms", 0, 200, usual.tick_jitter_ms),
        fault_hold_s=table.number("fault_hold_s", 0, LONGEST_S) if "fault_hold_s" in table else None,
    )
    table.finish()
    return result
