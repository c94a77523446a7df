"""Writes users' files: each one whole or not at all, and with no text that a spreadsheet would run."""

import csv
import errno
import os
import re
import stat
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, Literal

_MOST_LINKS = 40  # in a chain, as on Linux
# Where a spreadsheet would see a formula begin. In much of Europe, it also starts a cell at each semicolon.
# Apostrophes that are there already get one more, so that a reader can always take one away.
_FORMULA = r"(?:^{0}(?='*(?:[\t\r]|\s*[-=+@]))|(?<=;){0}(?='*[-=+@]))"
_UNGUARDED, _GUARDED = re.compile(_FORMULA.format("")), re.compile(_FORMULA.format("'"))


@contextmanager
def replacing(
    path: str | os.PathLike[str], mode: Literal["w", "wb"] = "w", **open_options: Any
) -> Iterator[IO[Any]]:
    """Like `open`, but `path` changes only when the block has ended well and all of it is on the disk.

    A symbolic link is followed, and the file keeps its permissions. A device, a pipe or /dev/stdout cannot be
    replaced, and is written directly. Text is UTF-8 by default. Any OSError in the block is put down to
    `path`, and names it.
    """
    if mode == "w":
        open_options.setdefault("encoding", "utf-8")
    try:
        target = _behind(Path(path))
        if isinstance(target, int) or (target.exists() and not target.is_file()):
            opened = open(target, mode, closefd=not isinstance(target, int), **open_options)  # noqa: SIM115
        else:
            opened = _drafting(target, mode, open_options)
        with opened as file:
            yield file
    except UnicodeEncodeError as error:
        cause = f"cannot hold {error.object[error.start]!a}, which is not {error.encoding}"
        raise OSError(errno.EILSEQ, cause, os.fspath(path)) from None
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from None


def _behind(path: Path) -> Path | int:
    """The file at the end of any links or, for a name such as /dev/stdout, the descriptor that is open."""
    for _ in range(_MOST_LINKS):
        if path.name.isdecimal() and os.path.realpath(path.parent) == os.path.realpath("/dev/fd"):
            return int(path.name)
        if not path.is_symlink():
            return path
        path = path.parent / path.readlink()
    raise OSError(errno.ELOOP, os.strerror(errno.ELOOP))


@contextmanager
def _drafting(target: Path, mode: str, open_options: dict[str, Any]) -> Iterator[IO[Any]]:
    """A new file beside `target`, which takes its place in one step."""
    old = target.stat() if target.exists() else None
    if old:
        os.close(os.open(target, os.O_WRONLY))  # a rename alone would get around write protection
        if not os.access(target.parent, os.W_OK):
            raise OSError(errno.EACCES, "replacing it needs permission to write in its folder")
    draft = target.with_name(f".evencell-{os.urandom(6).hex()}.tmp")
    try:
        with open(draft, mode.replace("w", "x"), **open_options) as file:
            if old:
                _inherit(draft, old)
            yield file
            file.flush()
            os.fsync(file.fileno())  # some filesystems report a full disk only now
        draft.replace(target)
    except BaseException:
        with suppress(OSError):
            draft.unlink()
        raise


def _inherit(draft: Path, old: os.stat_result) -> None:
    """Group, owner and permissions, as far as this user and this filesystem can set them."""
    for owner in ((-1, old.st_gid), (old.st_uid, -1)) if hasattr(os, "chown") else ():
        with suppress(OSError):
            os.chown(draft, *owner)
    with suppress(OSError):
        draft.chmod(stat.S_IMODE(old.st_mode))


def write_text(path: Path, text: str, encoding: str = "utf-8") -> None:
    with replacing(path, encoding=encoding) as file:
        file.write(text)


def write_bytes(path: Path, data: bytes) -> None:
    with replacing(path, "wb") as file:
        file.write(data)


def write_csv(path: Path, headings: Iterable[str], rows: Iterable[Mapping[str, Any]]) -> None:
    """Give numbers as numbers: every `str` is kept as text. What a row lacks is left empty."""
    headings = list(headings)
    with replacing(path, newline="", errors="backslashreplace") as file:
        writer = csv.writer(file)
        for cells in [headings, *(map(row.get, headings) for row in rows)]:
            writer.writerow(guarded(cell) if isinstance(cell, str) else cell for cell in cells)


def guarded(text: str) -> str:
    """For a cell of a CSV file: with an apostrophe before whatever a spreadsheet would take for a formula."""
    return _UNGUARDED.sub("'", text)


def unguarded(cell: str) -> str:
    """The text that `guarded` was given."""
    return _GUARDED.sub("", cell) if "'" in cell else cell
