"""A second look at a profile that is valid: the limits that it puts in force, and what is doubtful in it."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from evencell.config import dead_ends, ratings
from evencell.config.profile import Profile
from evencell.errors import warn

MONITOR_SUPPLY_MV = 7200  # the least at which the BQ76PL536A is specified
_SENSOR_SEES_PCT = 90  # of its range; the firmware holds pulses to that
_FAR = 5  # times a cell type's size, or that part of it: beyond a few such cells in parallel

# Against the model's rest voltages. The built-in cells' limits are within 120 mV above and 620 mV below them.
_ABOVE_FULL_MV = 200
_OWN_ABOVE_FULL_MV = 350  # for the cell file's own limits: LFP can relax this far from its charging voltage
_BELOW_EMPTY_MV = 750
_LEAST_FULL_SOC = 0.6
_MOST_EMPTY_SOC = 0.4


def describe_limits(profile: Profile) -> str:
    """As a board has them until its own saved settings tighten them."""
    s, cell = profile.firmware_settings(), profile.cell
    own = [*profile.given_limits, *(name for name in profile.settings if name in profile.limits)]
    advised_ma = min(s.charge_advised_ma, s.charge_max_ma)
    seen_ma = profile.hardware["current_range_ma"] * _SENSOR_SEES_PCT // 100
    pulses = [_amps(min(ma * s.pulse_pct // 100, seen_ma)) for ma in (s.charge_max_ma, s.discharge_max_ma)]
    rows = {
        "voltage": f"full at {s.full_mv} mV and empty at {s.empty_mv}; trips above {s.overvoltage_mv} and"
        f" below {s.undervoltage_mv}; a cell under {s.deep_discharge_mv} is never charged",
        "charge": f"{_amps(s.charge_max_ma)} at most and {_amps(advised_ma)} advised,"
        f" from {s.charge_min_c} to {s.charge_max_c} C",
        "discharge": f"{_amps(s.discharge_max_ma)} at most,"
        f" from {s.discharge_min_c} to {s.discharge_max_c} C",
        "pulses": f"{pulses[0]} in and {pulses[1]} out, for {s.pulse_ms / 1000:g} s",
        "source": " ".join(cell.limits_source.split()) or "the cell file gives no limits_source",
        "model": cell.caveat,
        "profile": f"sets {', '.join(dict.fromkeys(own))}" if own else "",
    }
    title = f"limits: for {profile.cells} cells of {profile.capacity_ah:g} Ah, type {cell.name}"
    return "\n".join([title, *(f"  {name:<10}{text}" for name, text in rows.items() if text)])


def warn_of_doubts(profile: Profile) -> None:
    settings = profile.firmware_settings()
    for doubt in _scaled_currents(profile, settings), _unfit_voltages(profile, settings):
        if doubt:
            warn(f"{profile.name}: {doubt}")
    warn_of_monitor_supply(profile, profile.name)


def warn_of_circuit(profile: Profile, origin: str, mains_v: Iterable[float] | None = None) -> None:
    """Of what the controller will refuse to do, and of what the circuit's parts cannot stand."""
    for doubt in filter(None, [*dead_ends.describe(profile, mains_v), ratings.clamp(profile)]):
        warn(f"{origin}: {doubt}")


def warn_of_monitor_supply(profile: Profile, origin: str) -> None:
    """A monitor lives on its own cells. Once it stops, nothing can be measured, so nothing can be charged."""
    undervoltage_mv, fewest = profile.firmware_settings().undervoltage_mv, min(profile.chips)
    if fewest * undervoltage_mv < MONITOR_SUPPLY_MV:
        warn(
            f"{origin}: monitor {profile.chips.index(fewest) + 1} has {fewest} cells, which give it"
            f" {fewest * undervoltage_mv / 1000:g} V at undervoltage_mv = {undervoltage_mv}. It needs"
            f" {MONITOR_SUPPLY_MV / 1000:g} V, so a low pack may stop it, and can then not be charged."
            f" {_sound_layout(profile, undervoltage_mv)}"
        )


def _sound_layout(profile: Profile, undervoltage_mv: int) -> str:
    def evenly(cells: int) -> tuple[int, ...]:
        """No other layout has more cells on its emptiest chip."""
        return dataclasses.replace(profile, cells=cells, chip_cells=()).chips

    best, needed = evenly(profile.cells), math.ceil(MONITOR_SUPPLY_MV / undervoltage_mv)
    if min(best) >= needed:
        return f"Set chip_cells = {list(best)}"
    advice = f"No layout of {profile.cells} cells helps: set undervoltage_mv to"
    advice += f" {math.ceil(MONITOR_SUPPLY_MV / min(best))} or more, with empty_mv above it"
    if min(best) > min(profile.chips):
        advice += f" and chip_cells = {list(best)}"
    counts = [count for count in profile.topology.counts if min(evenly(count)) >= needed]
    if counts:
        nearest = min(counts, key=lambda count: abs(count - profile.cells))
        advice += f", or use {nearest} cells with chip_cells = {list(evenly(nearest))}"
    return advice


def _scaled_currents(profile: Profile, settings: Any) -> str:
    scale = profile.capacity_ah / profile.cell.capacity_ah
    unstated = [
        f"{name}_ma"
        for name in ("charge_max", "discharge_max")
        if not profile.states(name) and f"{name}_ma" not in profile.settings
    ]
    if 1 / _FAR <= scale <= _FAR or not unstated:
        return ""
    currents = " and ".join(f"{_amps(getattr(settings, key))} of {key.split('_')[0]}" for key in unstated)
    return (
        f"{profile.capacity_ah:g} Ah is {scale:.3g} times the size of {profile.cell.name}, whose C-rates then"
        f" allow {currents}. Cells of another size, and their wiring, seldom take the same C-rates: state"
        f" {' and '.join(unstated)} under [limits]"
    )


def _unfit_voltages(profile: Profile, settings: Any) -> str:
    cell = profile.cell

    empty_mv, low_mv, high_mv, full_mv = 1000 * np.interp(
        (0, _MOST_EMPTY_SOC, _LEAST_FULL_SOC, 1), cell.circuit.ocv_soc, cell.circuit.ocv_v
    )
    ceiling_mv = np.clip(
        cell.limits["overvoltage_mv"], full_mv + _ABOVE_FULL_MV, full_mv + _OWN_ABOVE_FULL_MV
    )
    bottom, top = (empty_mv - _BELOW_EMPTY_MV, low_mv), (high_mv, ceiling_mv)
    fitting = {"undervoltage_mv": bottom, "empty_mv": bottom, "full_mv": top, "overvoltage_mv": top}
    unfit = [
        f"{key} = {getattr(settings, key)}"
        for key, (least_mv, most_mv) in fitting.items()
        if not least_mv <= getattr(settings, key) <= most_mv
    ]
    if not unfit:
        return ""
    return (
        f"{', '.join(unfit)} {'do' if unfit[1:] else 'does'} not fit the model of {cell.name}, which rests at"
        f" {empty_mv:.0f} mV when empty and {full_mv:.0f} mV when full. Correct that, or name a cell file of"
        " your cells' chemistry: the state of charge and the balancing go by the model"
    )


def _amps(current_ma: int) -> str:
    return f"{current_ma / 1000:.4g} A"
