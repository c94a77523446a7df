"""Inside MicroPython: the board's own kind of filesystem, in an image file that outlives the interpreter."""

import os
import sys

import vfs

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_BLOCK_COUNT, _BLOCK_SIZE = 4, 5
_FOLDER = 0x4000


class _Image:
    def __init__(self, file: "Any", block: int) -> None:
        self._file, self._block = file, block
        self._count = file.seek(0, 2) // block

    def readblocks(self, number: int, buffer: bytearray, offset: int = 0) -> None:
        self._file.seek(number * self._block + offset)
        self._file.readinto(buffer)

    def writeblocks(self, number: int, data: bytes, offset: int = 0) -> None:
        self._file.seek(number * self._block + offset)
        self._file.write(data)

    def ioctl(self, request: int, _: int) -> int:
        return {_BLOCK_COUNT: self._count, _BLOCK_SIZE: self._block}.get(request, 0)


def _copy(source: str, flash: "Any", folder: str) -> None:
    for name, kind, *_ in os.ilistdir(source + folder):
        path = folder + "/" + name
        if kind == _FOLDER:
            flash.mkdir(path)
            _copy(source, flash, path)
        else:
            with open(source + path, "rb") as original, flash.open(path, "wb") as copy:
                copy.write(original.read())


def mount(image: str, kind: str, at: str, first_files: str) -> None:
    """Replace the host's filesystem. A blank image is formatted, and given the folder `first_files`."""
    file = open(image, "r+b")  # noqa: SIM115
    blank = not any(file.read(512))
    if kind == "fat":
        driver, device, options = vfs.VfsFat, _Image(file, 512), {}
        if "pyb" in sys.modules:
            sys.modules["pyb"].Flash = lambda start: device  # type: ignore[attr-defined]
    else:
        driver, device, options = vfs.VfsLfs2, _Image(file, 4096), {"progsize": 256, "readsize": 256}
    if blank:
        driver.mkfs(device, **options)  # type: ignore[arg-type]
    flash = driver(device, **options)  # type: ignore[arg-type]
    if blank:
        _copy(first_files, flash, "")
    vfs.umount("/")
    vfs.mount(flash, at)
    os.chdir(at)
