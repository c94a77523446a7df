"""The SOC at each row of a log, and checks that the logs can support a fit."""

from collections.abc import Sequence

import numpy as np

from evencell.errors import InputError
from evencell.logs import Log

_FULL_WITHIN_V = 0.3  # of the charge target; a full LFP cell relaxes by nearly this much
_OVER_FULL_V = 0.15
_SLACK = 0.1  # of the capacity
_LEAST_ROWS = 20
_LEAST_COVER = 0.5
_LEAST_RATE_SPAN_C = 0.1


def reference_soc(log: Log, capacity_ah: float, full_v: float) -> np.ndarray:
    """`soc_ref` if there is one. Otherwise counted from the log's fullest moment, which must be full."""
    if len(log) < _LEAST_ROWS:
        raise InputError(f"{log.path}: only {len(log)} rows; a fit needs at least {_LEAST_ROWS} in each log")
    top_v = np.percentile(log.columns["voltage_v"], 95)
    if top_v > full_v + _OVER_FULL_V:
        raise InputError(
            f"{log.path}: {top_v:.2f} V is well above this cell's full_mv; are its limits the right ones?"
        )
    time_s = log.columns["time_s"]
    charge_ah = np.cumsum(log.columns["current_a"] * np.diff(time_s, prepend=time_s[0])) / 3600
    counted = 1 + (charge_ah - charge_ah.max()) / capacity_ah
    if "soc_ref" in log.columns:
        soc = log.columns["soc_ref"]
        if soc.min() < -_SLACK or soc.max() > 1 + _SLACK:
            raise InputError(
                f"{log.path}: soc_ref runs from {soc.min():g} to {soc.max():g}, not within 0 to 1"
            )
        if np.ptp(soc - counted) > _SLACK:
            raise InputError(
                f"{log.path}: soc_ref does not follow the current in a {capacity_ah:g} Ah cell; check"
                " --capacity-ah and the current's sign, or ignore the column with --column soc_ref=none"
            )
        return soc
    highest_v = log.columns["voltage_v"][counted > 0.99].max()
    if highest_v < full_v - _FULL_WITHIN_V:
        raise InputError(
            f"{log.path}: the cell is never full ({highest_v:.2f} V at its fullest), so its SOC is unknown;"
            " add a soc_ref column"
        )
    if counted.min() < -_SLACK:
        raise InputError(
            f"{log.path}: {np.ptp(charge_ah):.3g} Ah flows, more than --capacity-ah {capacity_ah:g}"
        )
    return counted


def check_coverage(logs: Sequence[Log], capacity_ah: float) -> None:
    soc = np.concatenate([log.columns["soc_ref"] for log in logs])
    if np.ptp(soc) < _LEAST_COVER:
        raise InputError(f"the logs cover only {soc.min():.0%} to {soc.max():.0%} SOC; add a whole discharge")
    if np.ptp(np.concatenate([log.columns["current_a"] for log in logs])) < _LEAST_RATE_SPAN_C * capacity_ah:
        raise InputError(
            "the current hardly varies, so resistance cannot be told from OCV; add a pulse or drive log"
        )
