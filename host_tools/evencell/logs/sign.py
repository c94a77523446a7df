"""Settles which way a log's current flows. A cell's voltage rises when it is charged."""

import re
from collections.abc import Sequence

import numpy as np

from evencell.errors import InputError

_DISCHARGING = re.compile(r"\s*(?:d|.*(?:dch|disch|dsg|dsch).*)\s*", re.IGNORECASE)


def discharging(modes: Sequence[str]) -> np.ndarray:
    """The rows that a tester's mode column marks as discharge: D, DCH, CC_DChg, Discharge."""
    known = {mode: bool(_DISCHARGING.fullmatch(mode[:40])) for mode in set(modes)}
    return np.array([known[mode] for mode in modes], bool)


def check_charge_is_positive(columns: dict[str, np.ndarray], heading: str, declared: bool) -> None:
    """`declared` says that the file's format defines the sign; only strong evidence overrules that."""
    current = columns["current_a"]
    if not np.nan_to_num(current).any():
        return
    voltage = columns.get("voltage_v", columns.get("cell1_v"))
    votes = set()
    if voltage is not None:
        known = np.isfinite(current) & np.isfinite(voltage)
        time, current, voltage = columns["time_s"][known], current[known], voltage[known]
        if len(time) > 1:
            by_steps = _by_steps(current, voltage, least=5 if declared else 1)
            votes = {by_steps, _by_trend(time, current, voltage, least_v=0.3 if declared else 0.05)} - {0}
    if votes == {-1}:
        raise InputError(
            f"the voltage falls when '{heading}' is positive, so positive seems to mean discharge; confirm "
            "that with --positive discharge, or keep the sign with --positive charge"
        )
    if votes != {1} and not declared:
        raise InputError(
            f"the log does not show whether a positive '{heading}' charges or discharges; "
            "give --positive charge or --positive discharge"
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
