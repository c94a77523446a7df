"""What a run leaves: its trace and its summary, and the files that hold them."""

import csv
import functools
import json
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from evencell import output
from evencell.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

OUTPUTS = ("trace.csv", "summary.json", "plot.png")
CAN_LOG = "can.log"  # one more, for a profile with an inverter
FLAGS = ("balancing", "charge_allowed", "discharge_allowed")
WORDS = ("state", "reason", "warnings")
_TEXT_AFTER = {"temp_c": ("faults",), "discharge_limit_a": WORDS}  # where trace.csv has its columns of text


@dataclass(frozen=True, repr=False)
class Result:
    """A run: `summary` is summary.json, and `trace` is trace.csv."""

    columns: dict[str, np.ndarray]  # the trace's numbers
    faults: list[str]
    summary: dict[str, Any]
    words: dict[str, list[str]] = field(default_factory=dict)  # the trace's other text
    can_frames: list[tuple[int, int, bytes]] | None = None  # microseconds since power-up, identifier, data

    def __repr__(self) -> str:
        return f"<Result of {self.summary['scenario']}: {len(self.faults)} rows>"

    @functools.cached_property
    def trace(self) -> dict[str, np.ndarray]:
        """An array for each column, with a row a second."""
        return {name: np.asarray(values) for name, values in self._in_order().items()}

    def _in_order(self) -> dict[str, Any]:
        every = self.columns | {"faults": self.faults} | self.words
        names = [name for column in self.columns for name in (column, *_TEXT_AFTER.get(column, ()))]
        return dict.fromkeys(name for name in names if name in every) | every

    def cells(self, quantity: str) -> np.ndarray:
        """Rows by cells, for the end of a column's name, such as "v", "soc" or "stage_a"."""
        known = [name.removeprefix("cell1_") for name in self.columns if name.startswith("cell1_")]
        if quantity not in known:
            raise InputError(f"cells: unknown quantity {quantity!r}; expected one of {', '.join(known)}")
        return np.column_stack(
            [self.columns[f"cell{i + 1}_{quantity}"] for i in range(self.summary["cells"])]
        )

    def plot(self, out: str | os.PathLike[str] | None = None) -> "Figure":
        """Draw the run into a .png, .svg or .pdf file or, without one, on the screen."""
        from evencell.plotting import plot_run

        caveat = self.summary.get("cell_caveat")
        title = f"{self.summary['scenario']} (simulated{f'; {caveat}' if caveat else ''})"
        path = None if out is None else Path(out)
        warnings, true_ah = self.words.get("warnings", ()), self.summary.get("capacity_ah", ())
        limits = self.summary["limits"]
        return plot_run(self.columns, self.faults, path, title, limits, warnings, true_ah, self.words)

    def write(self, out: str | os.PathLike[str]) -> None:
        """Write trace.csv, summary.json, plot.png and, with an inverter, can.log into this folder."""
        out = Path(out)
        trace, summary, plot = (out / name for name in OUTPUTS)
        out.mkdir(parents=True, exist_ok=True)
        columns = self._in_order()
        form = ",".join(_form(name) if name in self.columns else "%s" for name in columns) + "\r\n"
        values = [each if name in self.columns else map(_quoted, each) for name, each in columns.items()]
        with output.replacing(trace, newline="", errors="backslashreplace") as file:
            csv.writer(file).writerow(map(output.guarded, columns))
            file.writelines(form % row for row in zip(*values, strict=True))
        output.write_text(summary, json.dumps(self.summary, indent=2) + "\n")
        if self.can_frames is not None:
            with output.replacing(out / CAN_LOG, encoding="ascii", newline="\n") as file:
                for time_us, identifier, data in self.can_frames:  # as `candump -L` writes them
                    file.write(f"({time_us / 1e6:017.6f}) can0 {identifier:03X}#{data.hex().upper()}\n")
        self.plot(plot)


def _form(name: str) -> str:
    if name in ("time_s", "limiting_cell", *FLAGS) or name.endswith(("_pct_est", "_first", "_last")):
        return "%.0f"  # %d would refuse a NaN
    return "%.5f" if "soc" in name else "%.4f"


@functools.lru_cache(maxsize=256)
def _quoted(text: str) -> str:
    text = output.guarded(text)
    return '"' + text.replace('"', '""') + '"' if any(mark in text for mark in ',"\r\n') else text


class Interrupted(KeyboardInterrupt):
    """Ctrl-C ended a run. `result` holds what had been simulated."""

    def __init__(self, result: Result) -> None:
        super().__init__(f"after {result.summary['duration_s']} simulated seconds")
        self.result = result
