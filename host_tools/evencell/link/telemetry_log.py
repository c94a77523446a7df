"""Writes a board's telemetry to CSV, under the column names of a simulator trace."""

import csv
import io
import os
import time
from datetime import datetime
from pathlib import Path
from typing import Any

from evencell import output
from evencell.errors import EvencellError, InputError
from evencell.terminal import printable

_SYNC_S = 10
_TAIL_BYTES = 2**16
_IN_EVERY_LOG = "faults"  # the columns after it came later


def headings(cells: int, charger: bool) -> list[str]:
    numbers = range(1, cells + 1)
    return [
        *("time_s", "timestamp", "uptime_s", "current_a", "temp_c", "coldest_c"),
        *(f"cell{n}_v" for n in numbers),
        *(f"cell{n}_soc_est" for n in numbers),
        *(("charger", "charger_a", "mains_v") if charger else ()),
        *("stale", "balancing", "charge_allowed", "discharge_allowed", "warnings", "faults"),
        *("pack_soc_est", "limiting_cell"),
    ]


class Recorder:
    """Each row goes to the operating system in one write, so killing the program loses none."""

    def __init__(self, path: Path, status: dict[str, Any], append: bool) -> None:
        self.rows = 0
        self.time_s = 0.0
        self._path = path
        self._cells = status["cells"]
        self._headings = headings(self._cells, "charger" in status)
        self._uptime_s: float | None = None
        self._written_at: float | None = None
        self._synced_at = time.monotonic()
        path.parent.mkdir(parents=True, exist_ok=True)
        self._file = path.open("a+b" if append else "xb", buffering=0)
        try:
            if self._file.seek(0, os.SEEK_END):
                self._resume()
            else:
                self._write(self._headings)
        except BaseException:
            self._file.close()
            raise

    def close(self) -> None:
        self._file.close()

    def interrupted(self) -> None:
        """The board may have restarted meanwhile, so the host's clock measures this gap."""
        self._uptime_s = None

    def add(self, report: dict[str, Any]) -> None:
        if report["cells"] != self._cells:
            raise EvencellError(
                f"the board now has {report['cells']} cells, not {self._cells}; start a new log"
            )
        now, uptime_s = time.time(), report["uptime_s"]
        values = _values(report)
        if self._uptime_s is not None and uptime_s >= self._uptime_s:
            self.time_s += uptime_s - self._uptime_s
        elif self._written_at is not None:
            self.time_s += max(1, round(now - self._written_at))
        self._uptime_s, self._written_at = uptime_s, now
        values["time_s"] = f"{self.time_s:.12g}"
        values["timestamp"] = datetime.fromtimestamp(now).astimezone().isoformat(timespec="seconds")
        self._write([values.get(name, "") for name in self._headings])
        self.rows += 1

    def _resume(self) -> None:
        size = self._file.tell()
        self._file.seek(0)
        found = self._file.readline(_TAIL_BYTES).decode(errors="replace").strip().split(",")
        if found != self._headings[: len(found)] or _IN_EVERY_LOG not in found:
            raise InputError(f"{self._path} is not a log of a board like this one; choose another file")
        self._headings = found  # an older log goes on with the columns that it has
        self._file.seek(max(0, size - _TAIL_BYTES))
        tail = self._file.read().decode(errors="replace")
        for line in reversed(tail.splitlines()):
            try:
                time_s, timestamp, _ = line.split(",", 2)
                self.time_s, self._written_at = float(time_s), datetime.fromisoformat(timestamp).timestamp()
                break
            except ValueError:  # the headings, or a row that a power cut ended early
                continue
        if not tail.endswith("\n"):
            self._write([])

    def _write(self, row: list[str]) -> None:
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerow(row)
        data = text.getvalue().encode()
        try:
            while data:
                data = data[self._file.write(data) :]
            if time.monotonic() - self._synced_at > _SYNC_S:
                os.fsync(self._file.fileno())
                self._synced_at = time.monotonic()
        except OSError as error:
            raise EvencellError(f"{self._path}: {error.strerror}; the rows so far are kept") from None


def _values(report: dict[str, Any]) -> dict[str, str]:
    values = {
        "uptime_s": _number(report["uptime_s"], 1),
        "current_a": _number(report["current_ma"], 1000),
        "charger": _text(report.get("charger") or ""),
        "charger_a": _number(report.get("charger_ma"), 1000),
        "mains_v": _number(report.get("mains_v"), 1),
        "pack_soc_est": _number(report.get("pack_soc"), 10000),
        "limiting_cell": _number(report.get("limiting_cell"), 1),
        "balancing": str(int(report.get("balance") == "balancing")),
        **{key: str(int(report[key])) for key in ("stale", "charge_allowed", "discharge_allowed")},
        **{key: _text(" ".join(report[key])) for key in ("warnings", "faults")},
        **{f"cell{n}_soc_est": _number(soc, 10000) for n, soc in enumerate(report["soc"] or (), 1)},
    }
    if not report["stale"]:  # an old reading is left out, not repeated as if it were new
        values["temp_c"] = _number(report["hottest_dc"], 10)
        values["coldest_c"] = _number(report["coldest_dc"], 10)
        values |= {f"cell{n}_v": _number(mv, 1000) for n, mv in enumerate(report["cell_mv"], 1)}
    return values


def _number(value: float | None, per_unit: int) -> str:
    return "" if value is None else f"{value / per_unit:.12g}"


def _text(text: str) -> str:
    """A board's words as one line of one cell."""
    return output.guarded(printable(text).replace("\n", " ").replace(";", ",").strip())
