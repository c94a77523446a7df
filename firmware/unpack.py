"""Stands in for the `bms` package on a board too small for its files, and imports them from one archive.

`evencell build` installs this as bms.mpy. bms.z is a line of JSON, {path: [start, size]}, then a zlib stream.
"""

import io
import json

import deflate
import vfs
from micropython import const

_ENOENT = const(2)
_FOLDER = const(0x4000)
_FILE = const(0x8000)


def _index() -> str:
    """Read each time: a board that needs the archive has no RAM to keep it in."""
    with open("bms.z", "rb") as file:
        return file.readline().decode()


class _Archive:
    """As much of a filesystem as `import` needs."""

    def mount(self, _readonly: bool, _mkfs: bool) -> None:
        pass

    def stat(self, path: str) -> tuple[int, ...]:
        index = _index()
        if '"%s"' % path in index:
            return (_FILE,) + (0,) * 9
        if '"%s/' % path in index:
            return (_FOLDER,) + (0,) * 9
        raise OSError(_ENOENT)

    def open(self, path: str, _mode: str) -> io.BytesIO:
        start, size = json.loads(_index().split('"%s":' % path)[1].split("]", 1)[0] + "]")
        with open("bms.z", "rb") as file:
            file.readline()
            stream = deflate.DeflateIO(file, deflate.ZLIB)
            skipped = bytearray(256)
            for _ in range(start // 256):
                stream.readinto(skipped)
            stream.read(start % 256)
            return io.BytesIO(stream.read(size))


vfs.mount(_Archive(), "/packed")
__path__ = "/packed"  # type: ignore[assignment]
