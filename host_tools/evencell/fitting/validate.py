"""Scores the estimator on a log as a board would see it: through biased sensors, and woken part-way."""

import numpy as np

from evencell.config.cellfile import CellType
from evencell.fitting.replay import replay, score

GAIN = 1.01
OFFSET_A = 0.025
OFFSET_V = 0.002
MID_START_SHARE = 0.3
SETTLING_S = 600


def biased_score(
    columns: dict[str, np.ndarray], cell: CellType, mid_start: bool, signs: tuple[int, ...] = (1, -1)
) -> np.ndarray:
    """`replay.score` against `soc_ref`, averaged over the offsets' signs. NaN if the log is too short."""
    first = int(MID_START_SHARE * len(columns["time_s"])) if mid_start else 0
    part = {name: values[first:] for name, values in columns.items()}
    scored = part["time_s"] >= part["time_s"][0] + (SETTLING_S if mid_start else 0)
    if not scored.any():
        return np.full(2, np.nan)
    scores = []
    for sign in signs:
        sensed = {
            "current_a": part["current_a"] * GAIN + sign * OFFSET_A,
            "voltage_v": part["voltage_v"] + sign * OFFSET_V,
        }
        soc, sigma = replay(part | sensed, cell)
        scores.append(score(soc[scored], sigma[scored], part["soc_ref"][scored]))
    return np.mean(scores, axis=0)
