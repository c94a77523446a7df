"""Settles which way a log's current flows. A cell's voltage rises when it is charged."""

import re
from collections.abc import Sequence

import numpy as np

from evencell.errors import InputError
from evencell.logs.advice import Unclear
from evencell.logs.cells import is_cell
from evencell.logs.stretches import Stretches, cut

_DISCHARGING = re.compile(
    r"\s*(?:d|d[-_ ]?c[cprv]|c[cprv][-_ ]?d|.*(?:dch|disch|dsg|dsch|entlad|放电).*)\s*", re.I
)
# These five are shares of the charge. They were set on the measured logs, with and without their signs.
_OFFSET = 0.002  # of all that is moved: so little against the rest is the sensor's offset
_OTHER_WAY = 0.01  # of all that is moved: so much the other way shows that a current has no sign
_MISJUDGED = 0.07  # of what a restless current moves, as in a drive: so much seems to go the other way
_UNKNOWN = 0.02  # of all that is moved: the most that may get its direction from its neighbours
_PART = 0.05  # of the range of the counted charge: the least that counts as a part of the log
_PART_S = 60
_PART_VOLTAGE = 0.012  # how much of itself the voltage must vary in such a part
_STEADY_ROWS = 3
_SKEW_ROWS = 5  # a logger reads current and voltage at different moments, but less far apart than this


def discharging(modes: Sequence[str]) -> np.ndarray:
    """The rows that a tester's mode column marks as discharge: D, DCH, CC_DChg, D-CC, Discharge."""
    known = {mode: bool(_DISCHARGING.fullmatch(mode[:40])) for mode in set(modes)}
    return np.array([known[mode] for mode in modes], bool)


def settle(
    columns: dict[str, np.ndarray],
    marked: np.ndarray | None,
    heading: str,
    declared: bool,
    positive: str | None,
) -> str:
    """Make `current_a` positive when charging, and return a note or nothing.

    `marked` holds the rows whose mode is discharge. `declared` says that the file's format defines the sign,
    and `positive` is what the user said.
    """
    current = columns["current_a"]
    unsigned = -current[current < 0].sum() < _OFFSET * current[current > 0].sum()
    if unsigned and marked is not None and np.nansum(current[marked]) > 0:
        current[marked] = 0 - np.abs(current[marked])  # the tester logs size and direction apart
        return _doubt(columns, heading)
    if positive in ("charge", "discharge"):
        columns["current_a"] = current if positive == "charge" else 0 - current
        doubt = _doubt(columns, heading)
        return doubt and f"{doubt}; is --positive {positive} right for this log?"
    if (rows := _with_voltage(columns)) is not None:
        stretches = cut(*rows)
        both_ways = (unsigned or positive == "either") and _flows_both_ways(stretches)
        if positive == "either" or (unsigned and not declared):
            if note := _sign_from_voltage(
                columns, rows[0], stretches, heading, both_ways, positive == "either"
            ):
                return note
        elif both_ways:
            raise Unclear(
                f"'{heading}' is never negative, but the voltage shows discharge as well as charge; "
                "--positive either takes the direction from the voltage",
                *("--positive", "either"),
            )
        if part := _part(rows, stretches, -1):
            if not _part(rows, stretches, 1):
                raise _reversed(heading)
            raise InputError(
                f"{part} the voltage moves against '{heading}', but elsewhere with it; mend the sign or "
                "split the file there, or read it as it is with --positive charge"
            )
        declared = declared or (not unsigned and bool(_part(rows, stretches, 1)))
    check_charge_is_positive(columns, heading, declared)
    return ""


def _with_voltage(columns: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Time, current and voltage in the rows that have them all, if a current flows there."""
    cells = [values for name, values in columns.items() if is_cell(name)]
    if "voltage_v" not in columns and not cells:
        return None
    current = columns["current_a"]
    voltage = columns["voltage_v"] if "voltage_v" in columns else sum(cells, np.zeros(len(current)))
    known = np.isfinite(current) & np.isfinite(voltage)
    if known.sum() < 2 or not current[known].any():
        return None
    rows = slice(None) if known.all() else known  # a slice copies nothing
    return columns["time_s"][rows], current[rows], voltage[rows]


def _doubt(columns: dict[str, np.ndarray], heading: str) -> str:
    rows = _with_voltage(columns)
    part = _part(rows, cut(*rows), -1) if rows else ""
    return part and f"{part} the voltage moves against '{heading}' as it is read"


def _part(rows: tuple[np.ndarray, np.ndarray, np.ndarray], stretches: Stretches, side: int) -> str:
    """The times of a sizeable part of the log in which the voltage agrees with the sign (1) or not (-1)."""
    time, current, voltage = rows
    score = np.cumsum(np.append(0, side * stretches.way * stretches.charge))
    end = int(np.argmax(score - np.minimum.accumulate(score)))
    start = end - int(np.argmin(score[end::-1]))
    if end == start:
        return ""
    first, last = stretches.first[start], stretches.first[end - 1] + stretches.rows[end - 1] - 1
    swing, moved = (
        np.ptp(np.cumsum(np.append(0, stretches.charge))),
        np.abs(stretches.charge[start:end]).sum(),
    )
    volts = voltage[max(first - 1, 0) : last + 2]
    plain = np.ptp(volts) > _PART_VOLTAGE * np.median(volts) and time[last] - time[first] >= _PART_S
    sizeable = score[end] - score[start] > max(_PART * swing, moved / 5)
    amps, volts = (each[first : last + 1] for each in (current, voltage))
    amps, volts = (each[_SKEW_ROWS:] - each[:-_SKEW_ROWS] for each in (amps, volts))
    skewed = side * (amps @ volts) < -0.3 * np.linalg.norm(amps) * np.linalg.norm(volts)
    return f"from {time[first]:.10g} to {time[last]:.10g} s" if plain and sizeable and not skewed else ""


def _flows_both_ways(stretches: Stretches) -> bool:
    moved, steady = np.abs(stretches.charge), stretches.rows >= _STEADY_ROWS
    lesser = min(moved[steady & (stretches.way == way)].sum() for way in (1, -1))
    least = _OTHER_WAY * moved.sum() + _MISJUDGED * moved[~steady].sum()
    return lesser + moved[stretches.turned].sum() > least


def _sign_from_voltage(
    columns: dict[str, np.ndarray],
    time: np.ndarray,
    stretches: Stretches,
    heading: str,
    both_ways: bool,
    asked: bool,
) -> str:
    """Give an unsigned current its sign, and say so. One that only charges, or may, is left as it is."""
    places, moved = np.arange(len(stretches.way)), np.abs(stretches.charge)
    way = stretches.way[np.maximum.accumulate(np.where(stretches.carried, 0, places))]
    unknown = moved * (way == 0) + moved * (stretches.rows < _STEADY_ROWS) * ~stretches.carried
    if not way.any() or unknown.sum() > _UNKNOWN * moved.sum():
        if both_ways or asked:
            worst_s = time[stretches.first[np.argmax(unknown)]]
            raise InputError(
                f"'{heading}' has no sign, and at {worst_s:.10g} s the voltage "
                "does not show whether it charges or discharges; add the sign, or name a column that marks "
                "discharge with --column mode=HEADING. If it flows one way only, give --positive charge or "
                "--positive discharge"
            )
        return ""
    way = way[np.maximum.accumulate(np.where(way != 0, places, np.argmax(way != 0)))]
    if not asked and not (moved * (way < 0)).sum() > _OFFSET * moved.sum():
        return ""
    # Rows that lack a voltage belong to the stretch around them.
    whole = len(time) == len(columns["time_s"])
    rows = np.arange(len(time)) if whole else np.searchsorted(time, columns["time_s"], "right") - 1
    ways = np.repeat(way, stretches.rows)[np.maximum(rows, 0)]
    columns["current_a"] = ways * np.abs(columns["current_a"]) + 0.0
    ah = np.nan_to_num(columns["current_a"]) * np.diff(columns["time_s"], prepend=columns["time_s"][0]) / 3600
    return (
        f"'{heading}' has no sign; by the voltage, {ah[ah > 0].sum():.4g} Ah went in "
        f"and {abs(ah[ah < 0].sum()):.4g} Ah came out"
    )


def check_charge_is_positive(columns: dict[str, np.ndarray], heading: str, declared: bool) -> None:
    """`declared` says that the file's format defines the sign; only strong evidence overrules that."""
    if not np.nan_to_num(columns["current_a"]).any():
        return
    votes = set()
    if rows := _with_voltage(columns):
        by_steps = _by_steps(*rows[1:], least=5 if declared else 1)
        votes = {by_steps, _by_trend(*rows, least_v=0.3 if declared else 0.05)} - {0}
    if votes == {-1}:
        raise _reversed(heading)
    if votes != {1} and not declared:
        raise Unclear(
            f"the log does not show whether a positive '{heading}' charges or discharges; "
            "give --positive charge or --positive discharge",
            *("--positive", "charge"),
        )


def _reversed(heading: str) -> Unclear:
    return Unclear(
        f"the voltage falls when '{heading}' is positive, so positive seems to mean discharge; confirm "
        "that with --positive discharge, or keep the sign with --positive charge",
        *("--positive", "discharge"),
    )


def _by_steps(current: np.ndarray, voltage: np.ndarray, least: int) -> int:
    """1 if the voltage jumps with the current, -1 if against it, 0 if unclear."""
    amps, volts = np.diff(current), np.diff(voltage)
    steps = (np.abs(amps) > 0.2 * np.abs(current).max()) & (np.abs(volts) > 0.002)
    products = (amps * volts)[steps]
    clear = len(products) >= least and abs(products.sum()) > 0.8 * np.abs(products).sum()
    return int(np.sign(products.sum())) if clear else 0


def _by_trend(time: np.ndarray, current: np.ndarray, voltage: np.ndarray, least_v: float) -> int:
    """1 if the voltage follows the counted charge, -1 if it runs against it, 0 if unclear."""
    charge = np.cumsum(current * np.diff(time, prepend=time[0]))
    if np.ptp(voltage) < least_v or np.ptp(charge) < 1e-6:
        return 0
    correlation = np.corrcoef(charge, voltage)[0, 1]
    return int(np.sign(correlation)) if abs(correlation) > 0.7 else 0
