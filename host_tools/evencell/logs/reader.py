"""A log file, as columns under evencell's names and units."""

import argparse
import csv
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from evencell.errors import InputError


@dataclass
class Log:
    """`time_s` is always there and never decreases; current is positive when charging."""

    path: Path
    columns: dict[str, np.ndarray]
    faults: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.columns["time_s"])


def read_log(
    path: str | Path, args: argparse.Namespace | None = None, need: Sequence[str] = ("current_a", "voltage_v")
) -> Log:
    path = Path(path)
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            header, *rows = (row for row in csv.reader(file) if row)
        columns = {
            name: np.array([row[i] for row in rows], float)
            for i, name in enumerate(header)
            if name != "faults"
        }
    except (OSError, ValueError, IndexError) as error:
        raise InputError(f"{path}: {error}") from None
    for name in ("time_s", *need):
        if name not in columns:
            raise InputError(f"{path}: no column {name}")
    if getattr(args, "positive", None) == "discharge":
        columns["current_a"] *= -1
    return Log(path, columns)
