"""Writes files with as few flash erases as the filesystem allows. Loaded only for a write.

Rewriting a file on FAT erases three flash sectors: the table's, the data's, and the table's again. Growing
it erases only the table's, and overwriting it while it stays open only the data's.
"""

from micropython import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Iterable
    from typing import Any

_END = const(2)


def _exists(name: str) -> bool:
    try:
        open(name, "rb").close()
    except OSError:
        return False
    return True


def reserve(reserved: dict[str, Any], name: str, least: int) -> int:
    """On FAT, leave a file of at least this size open in `reserved`. Returns the size to write."""
    file = reserved.pop(name, None) or open(name, "r+b" if _exists(name) else "wb")  # noqa: SIM115
    size = file.seek(0, _END)
    if size < least:
        size = file.seek(least)  # falls short if the filesystem is full
        file.flush()
    if size >= least and _exists(name.upper()):  # only FAT ignores case
        reserved[name] = file
    else:
        file.close()
    return max(size, least)


def write(reserved: dict[str, Any], name: str, pieces: Iterable[bytes]) -> None:
    if name in reserved:
        reserved[name].seek(0)
        for piece in pieces:
            reserved[name].write(piece)
        _exists(name)  # FatFs passes its last block on only when it needs another
    else:
        with open(name, "wb") as file:
            for piece in pieces:
                file.write(piece)
