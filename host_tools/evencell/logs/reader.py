"""A log file, as columns under evencell's names and units."""

import argparse
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from evencell.errors import EvencellError, InputError
from evencell.logs import advice
from evencell.logs.layout import find_layouts
from evencell.logs.options import Options, logs_with
from evencell.logs.rows import Rows
from evencell.logs.source import open_tables
from evencell.terminal import printable, progress


@dataclass
class Log:
    """`time_s` is always there and never decreases; current is positive when charging."""

    path: Path
    columns: dict[str, np.ndarray]
    faults: list[str] = field(default_factory=list)  # for each row, if it is a trace that has them
    warnings: list[str] = field(default_factory=list)  # likewise

    def __len__(self) -> int:
        return len(self.columns["time_s"])


@dataclass
class _Trial:
    """What comes of reading a file with the likeliest answer to each question that it raises."""

    path: Path
    log: Log | None = None
    notes: list[str] = field(default_factory=list)
    complaints: list[str] = field(default_factory=list)
    answers: list[str] = field(default_factory=list)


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

    If options are needed, the error asks for all of them, also for the other logs in `args.logs`, and ends
    with a command that has been found to read them.
    """
    path, *others = logs_with(Path(path), args)
    trial = _try(path, Options.of(args, path), need, trace)
    if trial.log is None:
        raise InputError("\n".join(f"{path}: {complaint}" for complaint in trial.complaints))
    if trial.answers:
        trials = [trial, *(_try(other, Options.of(args, other), need, trace) for other in others)]
        lines, words = [], []
        for each in (each for each in trials if each.answers and each.log is not None):
            lines += (f"{each.path}: {complaint}" for complaint in each.complaints)
            words += ["--for", str(each.path)] * bool(others) + each.answers
        raise InputError(advice.with_command(lines, args, words))
    for note in dict.fromkeys(trial.notes):
        print(printable(f"{path}: {note}"), file=sys.stderr)
    return trial.log


def _try(path: Path, options: Options, need: Sequence[str], trace: bool) -> _Trial:
    trial, tried = _Trial(path), []
    while options not in tried:
        tried.append(options)
        try:
            rows = Rows(options, need, trace)
            trial.log = Log(path, *_read(path, options, rows, need, trace))
            trial.notes += rows.notes
        except advice.Unclear as question:
            options = options.with_words(question.answer)
            if question.sure and options not in tried:
                trial.notes.append(str(question))
            else:
                trial.complaints.append(str(question))
                trial.answers += question.answer
        except InputError as error:
            trial.complaints.append(str(error))
        except OSError as error:
            trial.complaints.append(str(error.strerror))
        except MemoryError:
            raise EvencellError(f"{path}: too large for this computer's memory; split it") from None
    return trial


def _read(
    path: Path, options: Options, rows: Rows, need: Sequence[str], trace: bool
) -> tuple[dict[str, np.ndarray], list[str], list[str]]:
    with open_tables(path, options.encoding) as tables, progress(f"Reading {path.name}", 1) as advance:
        for layout in find_layouts(tables, options, need, trace):
            for line in rows.read(layout):
                advance(layout.table.share_read(line))
        return rows.finish()
