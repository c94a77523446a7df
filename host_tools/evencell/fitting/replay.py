"""Runs the firmware's estimator over a one-cell log."""

from collections.abc import Callable

import numpy as np

from evencell.config.cellfile import CellType
from evencell.config.loader import Firmware
from evencell.errors import InputError
from evencell.logs import Log

DEFAULT_CELSIUS = 25.0
_LONGEST_TICK_MS = 60_000
_MOST_TICKS_PER_ROW = 500
_MOST_RATE_C = 200
_VOLTAGE_MARGIN_V = 0.3


def check_log(log: Log, limits: dict[str, int], capacity_ah: float) -> None:
    """Refuse a log that cannot be of one such cell."""
    volts = float(np.median(log.columns["voltage_v"]))
    low, high = limits["undervoltage_mv"] / 1000, limits["overvoltage_mv"] / 1000
    if not low - _VOLTAGE_MARGIN_V <= volts <= high + _VOLTAGE_MARGIN_V:
        raise InputError(
            f"{log.path}: the voltage is typically {volts:.4g} V, but this cell works from {low:g} to"
            f" {high:g} V; is it the log of one cell of this type, in volts?"
        )
    amps = float(np.abs(log.columns["current_a"]).max())
    if amps > _MOST_RATE_C * capacity_ah:
        raise InputError(
            f"{log.path}: the current reaches {amps:.4g} A, over {_MOST_RATE_C} C for {capacity_ah:g} Ah;"
            " check its unit and --capacity-ah"
        )


def replay(
    columns: dict[str, np.ndarray],
    cell: CellType,
    capacity_ah: float | None = None,
    report: Callable[[float], None] = lambda rows: None,
) -> tuple[np.ndarray, np.ndarray]:
    """SOC and its sigma, in 0..1, at each row. A row's current is the mean since the row before."""
    firmware = Firmware()
    pack = firmware.load("bms.pack").Pack(1)
    capacity_mah = round(1000 * (capacity_ah or cell.capacity_ah))
    estimator = firmware.load("bms.estimation.soc").Estimator(cell.firmware_model(), 1, capacity_mah)

    time_s = columns["time_s"]
    celsius = columns.get("temp_c", np.full(len(time_s), DEFAULT_CELSIUS))
    rows = zip(
        np.diff(np.round((time_s - time_s[0]) * 1000), prepend=0).tolist(),
        (columns["current_a"] * 1000).tolist(),
        np.round(columns["voltage_v"] * 1000).tolist(),
        np.round(np.clip(celsius, -100, 200) * 10).tolist(),
        strict=True,
    )
    results = []
    for row, (step_ms, current_ma, mv, dc) in enumerate(rows):
        pack.current_ma = round(current_ma)
        pack.coldest_dc = pack.hottest_dc = int(dc)
        ticks = min(int(step_ms) // _LONGEST_TICK_MS, _MOST_TICKS_PER_ROW) or 1
        tick_ms, spare_ms = divmod(int(step_ms), ticks)
        pack.fresh = False
        for _ in range(ticks - 1):
            estimator.update(pack, tick_ms)
        pack.fresh = 0 < mv < 6000  # as on the board, an impossible reading is not used
        if pack.fresh:
            pack.cell_mv[0] = int(mv)
        estimator.update(pack, tick_ms + spare_ms)
        results.append((pack.soc[0], pack.soc_sigma[0]) if pack.soc_ready else (5000, 5000))
        if row % 2000 == 0:
            report(row)
    soc, sigma = np.array(results).T / 10_000
    return soc, sigma


def score(soc: np.ndarray, sigma: np.ndarray, truth: np.ndarray) -> tuple[float, float]:
    """RMSE in SOC points, and the share of rows in which the truth lies within two sigma."""
    error = soc - truth
    return 100 * float(np.sqrt(np.mean(error**2))), float(np.mean(np.abs(error) <= 2 * sigma))
