"""Stands in for the `bms` package on a board too small for its files, and imports them from one archive.

`evencell build` installs this as bms.mpy. bms.z is two bytes for the length of the index, the index, and each
different file. An entry of the index is the CRC-32 of a path, and three bytes for where its file starts in
bms.z, which is 0 for a folder. Numbers have their highest byte first. A file's first byte tells what follows:

    0       a .mpy as it is
    9       two bytes for its size, and DEFLATE blocks with a window of 9 bits, none marked as the last
    other   a whole DEFLATE stream, with a window of that many bits
"""

import io
from binascii import crc32

import deflate
import vfs
from micropython import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

_ENOENT = const(2)
_FOLDER = const(0x4000)
_FILE = const(0x8000)
_KEY_BYTES = const(4)
_PLACE_BYTES = const(3)
_PIECE_BYTES = const(13 * (_KEY_BYTES + _PLACE_BYTES))
_SHARED = const(9)
_BUFFER_BYTES = const(100)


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


class _Shared(io.IOBase):
    """Reads one file after another through a single stream, which never ends.

    A new stream needs 1.3 kB in one piece, and a running heap does not have that.
    """

    def __init__(self, file: Any) -> None:
        self._file = file
        self._stream: Any = deflate.DeflateIO(file, deflate.RAW, _SHARED)
        self._left = 0  # bytes of the present file

    def seek(self, place: int) -> Any:
        while self._left:  # of a load that failed
            self.readinto(bytearray(1))
        self._file.seek(place)
        self._left = int.from_bytes(self._file.read(2), "big")
        return self

    def readinto(self, buffer: Any) -> int:
        count = self._stream.readinto(buffer, self._left)
        self._left -= count
        return count

    def ioctl(self, _request: int, _argument: int) -> int:
        """The importer asks for the size of its buffer, and to close, which is ignored."""
        return _BUFFER_BYTES


class _Archive:
    """As much of a filesystem as `import` needs."""

    _shared: Any = None

    def mount(self, _readonly: bool, _mkfs: bool) -> None:
        pass

    def stat(self, path: str) -> tuple[int, ...]:
        return (_FILE if _place(path) else _FOLDER,) + (0,) * 9

    def open(self, path: str, _mode: str) -> object:
        file = open("bms.z", "rb")  # noqa: SIM115 - the importer closes it
        file.seek(_place(path))
        bits = file.read(1)[0]
        if bits != _SHARED:
            return deflate.DeflateIO(file, deflate.RAW, bits, True) if bits else file
        self._shared = self._shared or _Shared(file)
        return self._shared.seek(file.tell())


vfs.mount(_Archive(), "/packed")
__path__ = "/packed"  # type: ignore[assignment]
