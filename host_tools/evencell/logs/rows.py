"""Turns the rows under a layout into whole columns of numbers."""

import re
import sys
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import chain, compress

import numpy as np

from evencell.errors import InputError
from evencell.logs import numbers, sign
from evencell.logs.advice import Unclear
from evencell.logs.cells import is_cell
from evencell.logs.clock import Clock, is_clock
from evencell.logs.columns import choose_columns
from evencell.logs.headers import OPTION_NAMES, ROW_TEXT, TEXT, quantity_of
from evencell.logs.layout import Column, Layout
from evencell.logs.mending import add_up_steps, settle_cells, settle_temperature, stray_times
from evencell.logs.options import Options
from evencell.logs.source import check_rows
from evencell.logs.units import ask_for_unit
from evencell.output import unguarded

_PIECE_ROWS = 400  # text is turned into numbers this much at a time; larger pieces miss the cache
_NO_READING = {"", "-", "--", "nan", "na", "n/a", "#n/a", "null", "none"}
_COMMENT = re.compile(r"```|#(?![A-Z/0]+[!?]|N/A|NV|#+[-+\d])")  # but not a spreadsheet's #VALUE! or ####
_OUT_OF_RANGE = "which is out of range"


class Rows:
    def __init__(self, options: Options, need: Sequence[str], trace: bool) -> None:
        self.notes: list[str] = []
        self._options = options
        self._need = ("time_s", *need)
        self._trace = trace
        self._decimal = options.decimal
        self._clock: Clock | None = None
        self._layout: Layout
        self._columns: dict[str, Column] = {}
        self._pieces: dict[str, list[np.ndarray]] = defaultdict(list)
        self._texts: dict[str, list[str]] = {name: [] for name in ROW_TEXT}
        self._rows = 0
        self._bad_rows: Counter[str] = Counter()  # by the column at fault
        self._first_bad: dict[str, str] = {}
        self._first_blank: dict[str, str] = {}
        self._remarks: list[int] = []  # lines

    def read(self, layout: Layout) -> Iterator[int]:
        """Take in a table, yielding the line reached from time to time."""
        columns = choose_columns(layout, self._options, self._trace, self.notes)
        if self._columns and columns.keys() != self._columns.keys():
            raise InputError(f"sheet '{layout.table.sheet}' has other columns than the sheet before it")
        if "voltage_v" in self._need and not any(name.endswith("_v") for name in columns):
            raise InputError("the numbered voltages are not those of cells; give --column voltage=HEADING")
        self._layout, self._columns = layout, columns
        for count, (lines, rows) in enumerate(self._in_pieces(layout)):
            cells = list(zip(*rows, strict=False))
            texts = {name: cells[column.index] for name, column in columns.items()}
            if count == 0 and self._clock is None and any(map(is_clock, texts["time_s"][:5])):
                self._clock = Clock(columns["time_s"].unit, self._options.date_order)
            self._convert(np.array(lines, np.int32), texts)
            yield lines[-1]

    def _in_pieces(self, layout: Layout) -> Iterator[tuple[list[int], list[list[str]]]]:
        width, time = len(layout.headings), self._columns["time_s"].index
        lines, rows = [], []
        for line, cells in layout.rows():
            if len(cells) != width or not cells[time][:1].isdigit():
                if not self._is_data(line, cells):
                    continue
                cells = (cells + [""] * width)[:width]
            lines.append(line)
            rows.append(cells)
            if len(rows) == _PIECE_ROWS:
                yield lines, rows
                lines, rows = [], []
        if rows:
            yield lines, rows

    def _is_data(self, line: int, cells: list[str]) -> bool:
        headings = self._layout.headings
        text = "".join(cells).strip("\0\x1a \t\xa0-=")  # padding and rules
        if not text or _COMMENT.match(text) or [cell.strip() for cell in cells] == headings:
            return False
        if text[0].isalpha() and sum(bool(cell.strip()) for cell in cells) == 1 and not is_clock(text):
            self._remarks.append(line)
            return False
        if self._layout.table.sheet is not None:
            return True
        if any(headings) and "".join(cells[len(headings) :]).strip():
            cause = f"under {len(headings)} headings (a decimal comma needs semicolons between the columns)"
        elif not any(headings) and len(cells) != len(headings):
            cause = f"where others have {len(headings)}"
        else:
            return True
        self._rows += 1
        self._bad("", f"line {line} has {len(cells)} values {cause}")
        return False

    def _convert(self, lines: np.ndarray, texts: dict[str, tuple[str, ...]]) -> None:
        self._rows += len(lines)
        check_rows(self._rows)
        numeric = [name for name in texts if name not in TEXT and not (name == "time_s" and self._clock)]
        if not self._decimal:
            grouped = any("," in texts[name][0] and self._columns[name].unit == "mv" for name in numeric)
            every = chain(*(texts[name] for name in numeric))
            self._decimal = numbers.decimal_mark(every, "point" if grouped else "comma")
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
        for name, kept in self._texts.items():
            kept.extend(map(sys.intern, map(unguarded, compress(texts.get(name, ()), good))))
        if self._rows > 10 * _PIECE_ROWS:
            self._refuse_if_mostly_bad()

    def _check(
        self, name: str, values: np.ndarray, texts: Sequence[str], lines: np.ndarray, good: np.ndarray
    ) -> None:
        """Count the rows whose value is unusable, and clear them in `good`."""
        quantity = quantity_of(name)
        for i in np.flatnonzero(good & ~((values >= quantity.low) & (values <= quantity.high))).tolist():
            text = texts[i].strip()
            blank = text.lower() in _NO_READING
            if blank and name != "time_s" and (self._trace or name not in self._need):
                if name not in self._first_blank:  # harmless if the whole column turns out empty
                    self._first_blank[name] = f"{self._where(lines[i])}: {self._label(name)} has no value"
                continue
            if blank:
                cause = f"has no value ('{text}')" if text else "has no value"
            elif np.isfinite(values[i]):
                cause = f"is {text[:40]}, {_OUT_OF_RANGE}"
            else:
                cause = f"is '{text[:40]}', which is not a {'time' if name == 'time_s' else 'number'}"
            self._bad(name, f"{self._where(lines[i])}: {self._label(name)} {cause}")
            good[i] = False

    def _where(self, line: int) -> str:
        sheet = self._layout.table.sheet
        return f"sheet '{sheet}', row {line}" if sheet else f"line {line}"

    def _label(self, name: str) -> str:
        return self._layout.label(self._columns[name].index)

    def _bad(self, name: str, cause: str, count: int = 1) -> None:
        self._first_bad.setdefault(name, cause)
        self._bad_rows[name] += count

    def _refuse_if_mostly_bad(self) -> None:
        """Then a column or its unit is wrong, and leaving the rows out would be no advice."""
        if self._options.skip_bad_rows or 2 * self._bad_rows.total() <= self._rows:
            return
        name = self._bad_rows.most_common(1)[0][0]
        cause, word = f"{self._first_bad[name]}, like most rows", quantity_of(name).word
        if name not in self._columns or word not in OPTION_NAMES:
            raise InputError(cause)
        if name not in (*self._need, "current_a", "voltage_v"):
            unit = f", or --unit {word}=UNIT may mend it" * (_OUT_OF_RANGE in cause)
            raise Unclear(f"{cause}; --column {word}=none leaves it out{unit}", "--column", f"{word}=none")
        if _OUT_OF_RANGE in cause:
            raise ask_for_unit(
                self._layout, self._options, name, self._columns[name].index, "is out of range"
            )
        if name == "time_s":
            self._offer_another_clock(cause, sure=False)
        raise InputError(f"{cause}; mend the column, or choose another with --column {word}=HEADING")

    def finish(self) -> tuple[dict[str, np.ndarray], dict[str, list[str]]]:
        columns = {name: np.concatenate(self._pieces.pop(name)) for name in list(self._pieces)}
        self._refuse_if_mostly_bad()
        if not len(columns.get("line", ())):
            causes = "".join(f"; {cause}" for cause in self._first_bad.values())
            raise InputError(f"no readable rows{causes}" if causes else "no rows of data")
        settle_temperature(
            columns, self._columns.get("temp_c"), self._options.temp_c, self._trace, self.notes
        )
        if self._clock:
            columns["time_s"] = self._clock.finish(columns["time_s"], columns.pop("date"))
        self._drop_blanks(columns)
        self._settle_order(columns)
        self._account_for_rows()
        del columns["line"]
        marked = columns.pop("mode", None)
        settle_cells(columns, self._columns, self._trace, "voltage_v" in self._need, self.notes)
        if "current_a" in columns:
            self._settle_sign(columns, marked)
        return columns, {name: texts for name, texts in self._texts.items() if texts}

    def _keep(self, columns: dict[str, np.ndarray], kept: np.ndarray) -> None:
        columns.update({name: values[kept] for name, values in columns.items()})
        self._texts = {name: list(compress(texts, kept)) for name, texts in self._texts.items()}

    def _drop_blanks(self, columns: dict[str, np.ndarray]) -> None:
        blanks = {name: np.isnan(columns[name]) for name in self._first_blank if name in columns}
        for name in [name for name, blank in blanks.items() if blank.all()]:
            del columns[name], blanks[name]
            if is_cell(name):
                self.notes.append(f"left out {self._label(name)}, which is empty")
        kept = np.ones(len(columns["line"]), bool)
        for name, blank in blanks.items():
            if not self._trace and (blank & kept).any():
                self._bad(name, self._first_blank[name], int((blank & kept).sum()))
                kept &= ~blank
        self._refuse_if_mostly_bad()
        if not kept.any():
            raise InputError("no row has a value in every column")
        if not kept.all():
            self._keep(columns, kept)

    def _settle_order(self, columns: dict[str, np.ndarray]) -> None:
        time_s, lines = columns["time_s"], columns["line"]
        steps = np.diff(time_s)
        if not (steps < 0).any():
            return
        i = int(np.argmax(steps < 0))
        cause = f"{self._where(lines[i + 1])}: the time goes back by {-steps[i]:g} s"
        if self._options.time_restarts:
            columns["time_s"] = add_up_steps(time_s)
        elif (stray := stray_times(time_s)) is not None:
            self._bad("time_s", cause, int(stray.sum()))
            self._keep(columns, ~stray)
        elif np.median(steps) >= 0 and 0 <= time_s[i + 1] <= min(time_s[i] / 2, steps.max()):
            cause = f"{self._where(lines[i + 1])}: {self._label('time_s')} starts again"
            self._offer_another_clock(cause, sure="time_s" not in self._options.columns)
            raise Unclear(f"{cause}; --time-restarts adds the steps up, or split the file", "--time-restarts")
        else:
            if np.median(steps) >= 0:
                self._offer_another_clock(cause, sure=False)
            raise InputError(f"{cause}. Sort the rows oldest first, or split the file there")

    def _offer_another_clock(self, cause: str, sure: bool) -> None:
        """Raise a question, if the table has another time that may serve."""
        layout, index = self._layout, self._columns["time_s"].index
        clocks, sample = layout.ranked.get("time_s", []), layout.sample(self._options)
        for other in clocks[clocks.index(index) + 1 :] if index in clocks else clocks:
            in_own_unit = len(sample.readings(other)) and "time_s" not in self._options.units
            if any(":" in text for text in sample.texts(other)[:5]) or (
                in_own_unit and not sample.is_clock(other)
            ):
                choice = f"time={other + 1}"
                how = "the time is taken from" if sure else f"--column {choice} takes the time from"
                raise Unclear(f"{cause}; {how} {layout.label(other)}", "--column", choice, sure=sure)

    def _account_for_rows(self) -> None:
        if self._remarks:
            count, first = len(self._remarks), self._where(self._remarks[0])
            self.notes.append(f"left out {count} line(s) of text among the rows; the first is {first}")
        if not self._bad_rows:
            return
        count, cause = self._bad_rows.total(), next(iter(self._first_bad.values()))
        if not self._options.skip_bad_rows:
            raise Unclear(
                f"{cause}; mend it, or leave such rows out with --skip-bad-rows ({count} of {self._rows})",
                "--skip-bad-rows",
            )
        self.notes.append(f"skipped {count} bad row(s) of {self._rows}; {cause}")

    def _settle_sign(self, columns: dict[str, np.ndarray], marked: np.ndarray | None) -> None:
        column, positive = self._columns["current_a"], self._options.positive
        heading = column.heading or f"column {column.index + 1}"
        declared = heading.lower().replace(" ", "_") == "current_a" or self._layout.from_known_tester
        try:
            note = sign.settle(columns, marked, heading, declared, positive)
        except InputError as doubt:
            if positive or not (self._trace and declared):
                raise
            note = f"drawn as written, but {doubt}"  # a picture is how one finds out
        self.notes += [note] if note else []
