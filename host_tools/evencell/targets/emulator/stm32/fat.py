"""The FAT filesystem of MicroPython's stm32 port, made and read on the host."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import fatfs

from evencell.errors import EvencellError, InputError

_SECTOR = 512
_ROOT_ENTRIES, _ENTRY_BYTES = 512, 32
_FIXED_DISK = 0xF8
_VOLUME_LABEL = 0x08
_LABEL = b"PYBFLASH   "


def _blank(size: int) -> bytearray:
    """Laid out as the port does it: a boot sector, one table of one sector, and the root folder."""
    boot = b"\xeb\xfe\x90MSDOS5.0"
    per_cluster = reserved = tables = per_table = 1
    boot += struct.pack("<HBHB", _SECTOR, per_cluster, reserved, tables)
    boot += struct.pack("<HHBH", _ROOT_ENTRIES, size // _SECTOR, _FIXED_DISK, per_table)
    boot = boot.ljust(38, b"\0") + b"\x29\0\0\0\0" + _LABEL + b"FAT     "
    boot = boot.ljust(_SECTOR - 2, b"\0") + b"\x55\xaa"
    table = bytes([_FIXED_DISK, 0xFF, 0xFF]).ljust(_SECTOR, b"\0")
    root = (_LABEL + bytes([_VOLUME_LABEL])).ljust(_ROOT_ENTRIES * _ENTRY_BYTES, b"\0")
    return bytearray((boot + table + root).ljust(size, b"\xff"))


@contextmanager
def _mounted(volume: bytearray) -> Iterator[Any]:
    partition: Any = fatfs.create_extended_partition(fatfs.RamDisk(volume, _SECTOR))
    try:
        partition.mount()
        yield partition
    finally:
        partition.unmount()


def pack(files: dict[str, bytes], size: int) -> bytearray:
    volume = _blank(size)
    try:
        with _mounted(volume) as partition:
            for name, data in files.items():
                partition.makedirs("/" + name.rpartition("/")[0], exist_ok=True)
                partition.write_file("/" + name, data)
                if partition.stat("/" + name)["size"] < len(data):
                    raise OSError(f"it is full at {name}")
    except Exception as error:  # the library's own errors are plain ones
        raise InputError(f"cannot put the files into a filesystem of {size // 1024} KiB: {error}") from None
    return volume


def unpack(volume: bytearray) -> dict[str, bytes]:
    """File contents by path."""
    try:
        with _mounted(volume) as partition:
            paths = [f"{top.rstrip('/')}/{name}" for top, _, names in partition.walk("/") for name in names]
            return {path[1:]: bytes(partition.read_file(path)) for path in paths}
    except Exception as error:
        raise EvencellError(f"the flash holds no whole FAT filesystem, as during a write: {error}") from None
