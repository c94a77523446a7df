"""Opens a text file or a workbook as tables of text."""

import codecs
import csv
import io
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

from evencell.errors import InputError

MAX_TEXT_BYTES = 4 * 2**30
MAX_WORKBOOK_BYTES = 2**30  # unpacked
MAX_ROWS = 30_000_000
_MAX_LINE = 2**17
_SAMPLE = 2**16

Row = tuple[int, list[str]]  # the line's number, and its cells


@dataclass
class Table:
    """A sheet, or one way to split a text file into columns. Each call of `rows` starts from the top."""

    sheet: str | None
    rows: Callable[[], Iterator[Row]]
    share_read: Callable[[int], float]  # given the line that was reached


def _as_windows_text(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


# Digits are the same in every code page, and so is the degree sign in those of Europe.
codecs.register_error("evencell-windows", _as_windows_text)


@contextmanager
def open_tables(path: Path, encoding: str | None) -> Iterator[list[Table]]:
    if not path.is_file():
        raise InputError("not a regular file" if path.exists() else "no such file")
    size = path.stat().st_size
    if size > MAX_TEXT_BYTES:
        raise InputError(f"larger than {MAX_TEXT_BYTES // 2**30} GiB, the limit for a log; split it")
    with path.open("rb") as file:
        start = file.read(_SAMPLE)
        if start.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError("an old .xls workbook, or one with a password; save it as .xlsx or CSV")
        if start.startswith(b"PK\x03\x04"):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # openpyxl's remarks on styles and extensions
                yield _sheets(file)
        else:
            with _as_text(file, start, size, encoding) as text:
                sample = text.read(_SAMPLE)
                if not sample.strip():
                    raise InputError("the file is empty")
                if sample.rstrip("\0").count("\0") > 4:
                    raise InputError("not a text file or an .xlsx workbook; export the log as CSV")
                marks = sorted((mark for mark in "\t;,|" if mark in sample), key=sample.count, reverse=True)
                if not any(mark in line for line in sample.strip().splitlines()[-2:] for mark in marks):
                    marks.append(" ")  # any others are in the title
                yield [
                    Table(None, partial(_text_rows, text, mark), lambda _: file.tell() / size)
                    for mark in marks
                ]


def _as_text(file: BinaryIO, start: bytes, size: int, encoding: str | None) -> io.TextIOWrapper:
    # Counting is hundreds of times quicker than reading, so an overlong file is refused at once.
    if size > 4 * MAX_ROWS and size * start.count(b"\n") / len(start) > MAX_ROWS / 2:
        check_rows(sum(block.count(b"\n") for block in iter(partial(file.read, 2**22), b"")))
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif start.startswith(codecs.BOM_UTF8):
        encoding = None
    elif abs(start[::2].count(0) - start[1::2].count(0)) > len(start) / 4:
        encoding = "utf-16-be" if start[::2].count(0) > start[1::2].count(0) else "utf-16-le"
    file.seek(0)
    return io.TextIOWrapper(file, encoding or "utf-8-sig", "replace" if encoding else "evencell-windows")


def check_rows(count: int) -> None:
    if count > MAX_ROWS:
        raise InputError(f"more than {MAX_ROWS:,} rows, the limit for a log; split it")


def _text_rows(text: io.TextIOWrapper, delimiter: str) -> Iterator[Row]:
    text.seek(0)
    reader = csv.reader(
        iter(partial(text.readline, _MAX_LINE), ""), delimiter=delimiter, skipinitialspace=True
    )
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line and any(cell.count(delimiter) > 2 and "\n" in cell for cell in cells):
                raise csv.Error
            if cells and delimiter in cells[0] and not any(cells[1:]) and "\n" not in cells[0]:
                cells = next(csv.reader(cells[:1], reader.dialect))  # the whole line was in quotes
            yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"line {line}: a quotation mark is not closed, or the line is far too long"
        ) from None


def _sheets(file: BinaryIO) -> list[Table]:
    import openpyxl  # slow to import, and most logs are text

    with _workbook_errors():
        if sum(part.file_size for part in zipfile.ZipFile(file).infolist()) > MAX_WORKBOOK_BYTES:
            raise InputError(f"over {MAX_WORKBOOK_BYTES // 2**30} GiB unpacked, the limit; save it as CSV")
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        return [
            Table(sheet.title, partial(_sheet_rows, sheet), lambda line, n=sheet.max_row: line / (n or 2**20))
            for sheet in book.worksheets
        ]


def _sheet_rows(sheet: Any) -> Iterator[Row]:
    with _workbook_errors():
        sheet.reset_dimensions()  # some programs state a wrong size
        for line, cells in enumerate(sheet.iter_rows(), 1):
            yield line, [_cell_text(cell) for cell in cells]


def _cell_text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, timedelta):
        return f"0:00:{value.total_seconds():f}"
    if isinstance(value, int | float) and cell.number_format.endswith("0%"):
        return f"{100 * value}%"
    return str(value)


@contextmanager
def _workbook_errors() -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise InputError(f"not a readable .xlsx workbook ({error}); save it again, or as CSV") from None
