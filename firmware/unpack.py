"""Stands in for the `bms` package on a board too small for its files, and imports them from one archive.

`evencell build` installs this as bms.mpy. bms.z is two bytes for the length of the index, the index, and each
different file: a byte for its window's size in bits, and a raw DEFLATE stream. An entry of the index is the
CRC-32 of a path, and three bytes for where its file starts in bms.z, which is 0 for a folder. Numbers have
their highest byte first.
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


def _place(path: str) -> int:
    """The index is read each time: a board that needs the archive has no RAM to keep it in."""
    with open("bms.z", "rb") as file:
        index = file.read(int.from_bytes(file.read(2), "big"))
    at = index.find(crc32(path.encode()).to_bytes(_KEY_BYTES, "big"))
    if at < 0:
        raise OSError(_ENOENT)
    return int.from_bytes(index[at + _KEY_BYTES : at + _KEY_BYTES + _PLACE_BYTES], "big")


class _Archive:
    """As much of a filesystem as `import` needs."""

    def mount(self, _readonly: bool, _mkfs: bool) -> None:
        pass

    def stat(self, path: str) -> tuple[int, ...]:
        return (_FILE if _place(path) else _FOLDER,) + (0,) * 9

    def open(self, path: str, _mode: str) -> object:
        file = open("bms.z", "rb")  # noqa: SIM115 - the importer closes it
        file.seek(_place(path))
        return deflate.DeflateIO(file, deflate.RAW, file.read(1)[0], True)


vfs.mount(_Archive(), "/packed")
__path__ = "/packed"  # type: ignore[assignment]
