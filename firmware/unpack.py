"""Stands in for the `bms` package on a board too small for its files, and imports them from one archive.

`evencell build` installs this as bms.mpy. bms.z is two bytes for the length of the index, the index, and each
different file. An entry of the index is the CRC-32 of a path, and three bytes for where its file starts in
bms.z, which is 0 for a folder. Numbers have their highest byte first.

A file starts with a byte for the size in bits of its DEFLATE stream's window, or 0 if it is not compressed.
"""

from binascii import crc32

import deflate
import vfs
from micropython import const

_ENOENT = const(2)
_FOLDER = const(0x4000)
_FILE = const(0x8000)
_KEY_BYTES = const(4)
_PLACE_BYTES = const(3)
_PIECE_BYTES = const(13 * (_KEY_BYTES + _PLACE_BYTES))


def _place(path: str) -> int:
    """The index is read each time, and in pieces: a board that needs the archive has no RAM to keep it in."""
    key = crc32(path.encode()).to_bytes(_KEY_BYTES, "big")
    with open("bms.z", "rb") as file:
        for left in range(int.from_bytes(file.read(2), "big"), 0, -_PIECE_BYTES):
            piece = file.read(min(left, _PIECE_BYTES))
            at = piece.find(key) + _KEY_BYTES
            if at >= _KEY_BYTES:
                return int.from_bytes(piece[at : at + _PLACE_BYTES], "big")
    raise OSError(_ENOENT)


class _Archive:
    """As much of a filesystem as `import` needs."""

    def mount(self, _readonly: bool, _mkfs: bool) -> None:
        pass

    def stat(self, path: str) -> tuple[int, ...]:
        return (_FILE if _place(path) else _FOLDER,) + (0,) * 9

    def open(self, path: str, _mode: str) -> object:
        file = open("bms.z", "rb")  # noqa: SIM115 - the importer closes it
        file.seek(_place(path))
        bits = file.read(1)[0]
        return deflate.DeflateIO(file, deflate.RAW, bits, True) if bits else file


vfs.mount(_Archive(), "/packed")
__path__ = "/packed"  # type: ignore[assignment]
