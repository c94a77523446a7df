"""A log file, as columns under evencell's names and units."""

import argparse
import sys
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path

import numpy as np

from evencell.errors import EvencellError, InputError
from evencell.logs import numbers, sign
from evencell.logs.cells import is_cell
from evencell.logs.clock import Clock, is_clock
from evencell.logs.headers import TEXT, quantity_of
from evencell.logs.layout import Column, Layout, find_layouts
from evencell.logs.options import Options
from evencell.logs.source import check_rows, open_tables
from evencell.terminal import printable, progress

_PIECE_ROWS = 400  # text is turned into numbers this much at a time; larger pieces miss the cache
_NO_READING = {"", "-", "nan", "na", "n/a", "#n/a", "null", "none"}


@dataclass
class Log:
    """`time_s` is always there and never decreases; current is positive when charging."""

    path: Path
    columns: dict[str, np.ndarray]
    faults: list[str] = field(default_factory=list)  # for each row, if it is a trace that has them

    def __len__(self) -> int:
        return len(self.columns["time_s"])


def read_log(
    path: str | Path,
    args: argparse.Namespace | None = None,
    need: Sequence[str] = ("current_a", "voltage_v"),
    trace: bool = False,
) -> Log:
    """Read `time_s` and, where present, `current_a`, `voltage_v`, `temp_c` and `soc_ref`, all finite.

    A pack's log also gives `cell1_v`, `cell2_v` and so on, and then `voltage_v` is the whole pack's.
    `args` holds the options of `add_reader_arguments`. With `trace`, a simulator's other columns are read
    too, and a missing reading becomes NaN instead of an error.
    """
    path, options = Path(path), Options.of(args)
    try:
        with open_tables(path, options.encoding) as tables, progress(f"Reading {path.name}", 1) as advance:
            reader = _Reader(options, need, trace)
            for layout in find_layouts(tables, options, need, trace):
                for line in reader.read(layout):
                    advance(layout.table.share_read(line))
        log = Log(path, *reader.finish())
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except MemoryError:
        raise EvencellError(f"{path}: too large for this computer's memory; split it") from None
    if reader.skipped:
        print(printable(f"{path}: skipped {reader.skipped} bad row(s); {reader.first_bad}"), file=sys.stderr)
    return log


class _Reader:
    def __init__(self, options: Options, need: Sequence[str], trace: bool) -> None:
        self.skipped = 0
        self.first_bad = ""
        self._options = options
        self._need = ("time_s", *need)
        self._trace = trace
        self._decimal = options.decimal
        self._clock: Clock | None = None
        self._columns: dict[str, Column] = {}
        self._pieces: dict[str, list[np.ndarray]] = defaultdict(list)
        self._faults: list[str] = []
        self._first_blank: dict[str, str] = {}
        self._rows = 0
        self._sign_declared = False
        self._line_word = "line"

    def read(self, layout: Layout) -> Iterator[int]:
        """Take in a table, yielding the line reached from time to time."""
        columns = layout.columns(self._options)
        if self._columns and columns.keys() != self._columns.keys():
            raise InputError(f"sheet '{layout.table.sheet}' has other columns than the sheet before it")
        self._columns = columns
        self._line_word = f"sheet '{layout.table.sheet}', row" if layout.table.sheet else "line"
        heading = columns["current_a"].heading if "current_a" in columns else ""
        self._sign_declared = heading.lower().replace(" ", "_") == "current_a" or layout.from_known_tester
        for count, (lines, rows) in enumerate(self._in_pieces(layout)):
            cells = list(zip(*rows, strict=False))
            texts = {name: cells[column.index] for name, column in columns.items()}
            if count == 0:
                self._settle_units(texts)
            self._convert(np.array(lines, np.int32), texts)
            yield lines[-1]

    def _in_pieces(self, layout: Layout) -> Iterator[tuple[list[int], list[list[str]]]]:
        width, time = len(layout.headings), self._columns["time_s"].index
        lines, rows = [], []
        for line, cells in layout.table.rows():
            if line <= layout.last_line:
                continue
            if len(cells) != width or not cells[time][:1].isdigit():
                text = "".join(cells).strip("\0\x1a \t\xa0-=")  # padding and rules
                if not text or text.startswith(("#", "```")) or [c.strip() for c in cells] == layout.headings:
                    continue
                if layout.table.sheet is None and "".join(cells[width:]).strip():
                    cause = "a decimal comma needs semicolons between the columns"
                    self._bad(f"line {line} has {len(cells)} values under {width} headings ({cause})")
                    continue
                cells = (cells + [""] * width)[:width]
            lines.append(line)
            rows.append(cells)
            if len(rows) == _PIECE_ROWS:
                yield lines, rows
                lines, rows = [], []
        if rows:
            yield lines, rows

    def _settle_units(self, texts: dict[str, tuple[str, ...]]) -> None:
        if self._clock is None and any(map(is_clock, texts["time_s"][:5])):
            self._clock = Clock(self._columns["time_s"].unit, self._options.date_order)
        unknown = {}
        for name, column in self._columns.items():
            quantity = quantity_of(name)
            if name in TEXT or (name == "time_s" and self._clock):
                continue
            column.unit = column.unit or numbers.unit_in_cells(texts[name][:20])
            if column.unit not in quantity.units:
                cause = f"has the unknown unit '{column.unit}'" if column.unit else "has no unit"
                unknown[quantity.word] = f"'{column.heading}' {cause} ({quantity.unit_help}?)"
        if unknown:
            fix = " ".join(f"--unit {word}=UNIT" for word in unknown)
            raise InputError(f"{'; '.join(unknown.values())}; give {fix}")

    def _convert(self, lines: np.ndarray, texts: dict[str, tuple[str, ...]]) -> None:
        self._rows += len(lines)
        check_rows(self._rows)
        numeric = [name for name in texts if name not in TEXT and not (name == "time_s" and self._clock)]
        self._decimal = self._decimal or numbers.decimal_mark(chain(*(texts[name] for name in numeric)))
        piece = {"line": lines}
        if self._clock:
            times = texts["time_s"]
            if "date" in texts and not any(mark in times[0] for mark in "/-"):
                days = (day.strip().removesuffix(" 00:00:00") for day in texts["date"])
                times = [f"{day} {time.strip()}" for day, time in zip(days, times, strict=True)]
            piece["time_s"], piece["date"] = self._clock.read(times)
        for name in numeric:
            unit = self._columns[name].unit
            piece[name] = numbers.to_numbers(texts[name], quantity_of(name), unit, self._decimal or ".")
        good = np.ones(len(lines), bool)
        for name in texts:
            if name not in TEXT:
                self._check(name, piece[name], texts[name], lines, good)
        if "mode" in texts:
            piece["mode"] = sign.discharging(texts["mode"])
        for name, values in piece.items():
            compact = self._trace and name.startswith("cell")
            self._pieces[name].append(values[good].astype(np.float32) if compact else values[good])
        if "faults" in texts:
            self._faults += (sys.intern(text) for text, ok in zip(texts["faults"], good, strict=True) if ok)

    def _check(
        self, name: str, values: np.ndarray, texts: Sequence[str], lines: np.ndarray, good: np.ndarray
    ) -> None:
        """Refuse the rows whose value is unusable or, if so asked, clear them in `good`."""
        quantity, heading = quantity_of(name), self._columns[name].heading
        for i in np.flatnonzero(good & ~((values >= quantity.low) & (values <= quantity.high))).tolist():
            text = texts[i].strip()
            blank = text.lower() in _NO_READING
            if blank and name != "time_s" and (self._trace or name not in self._need):
                if name not in self._first_blank:  # harmless if the whole column turns out empty
                    self._first_blank[name] = f"{self._line_word} {lines[i]}: '{heading}' has no value"
                continue
            if blank:
                cause = f"has no value ('{text}')" if text else "has no value"
            elif np.isfinite(values[i]):
                cause = f"is {text[:40]}, which is out of range (is --unit {quantity.word}=UNIT needed?)"
            else:
                cause = f"is '{text[:40]}', which is not a {'time' if name == 'time_s' else 'number'}"
            self._bad(f"{self._line_word} {lines[i]}: '{heading}' {cause}")
            good[i] = False

    def _bad(self, cause: str, count: int = 1, other_fix: str = "") -> None:
        if not self._options.skip_bad_rows:
            raise InputError(f"{cause}; mend it, or leave such rows out with --skip-bad-rows{other_fix}")
        self.first_bad = self.first_bad or cause
        self.skipped += count

    def finish(self) -> tuple[dict[str, np.ndarray], list[str]]:
        columns = {name: np.concatenate(self._pieces.pop(name)) for name in list(self._pieces)}
        for name, cause in self._first_blank.items():
            blank = np.isnan(columns[name])
            if blank.all():
                del columns[name]
            elif not self._trace and blank.any():
                self._bad(
                    cause, int(blank.sum()), f", or the column with --column {quantity_of(name).word}=none"
                )
                columns = {key: values[~blank] for key, values in columns.items()}
        if not len(columns.get("line", ())):
            raise InputError(f"no readable rows; {self.first_bad}" if self.skipped else "no rows of data")
        lines, mode = columns.pop("line"), columns.pop("mode", None)
        if self._clock:
            columns["time_s"] = self._clock.finish(columns["time_s"], columns.pop("date"))
        self._check_order(columns["time_s"], lines)
        if "voltage_v" in self._need and "voltage_v" not in self._columns:
            columns["voltage_v"] = np.sum([columns[name] for name in columns if is_cell(name)], axis=0)
        if "current_a" in columns:
            self._settle_sign(columns, mode)
        return columns, self._faults

    def _check_order(self, time_s: np.ndarray, lines: np.ndarray) -> None:
        steps = np.diff(time_s)
        if (steps < 0).any():
            i = int(np.argmax(steps < 0))
            raise InputError(
                f"{self._line_word} {lines[i + 1]}: the time goes back by {-steps[i]:g} s. Sort the rows "
                "oldest first, split the file there, or choose another clock with --column time=HEADING"
            )

    def _settle_sign(self, columns: dict[str, np.ndarray], discharging: np.ndarray | None) -> None:
        current, positive = columns["current_a"], self._options.positive
        if discharging is not None and (current[discharging] > 0).any() and not (current < 0).any():
            current[discharging] = 0 - current[discharging]  # the tester logs size and direction apart
        elif positive == "discharge":
            columns["current_a"] = 0 - current
        elif positive is None and not (self._trace and self._sign_declared):
            sign.check_charge_is_positive(columns, self._columns["current_a"].heading, self._sign_declared)
