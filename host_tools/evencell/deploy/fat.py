"""The FAT12 filesystem of MicroPython's stm32 port, made, read and rearranged on the host."""

import math
import struct
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import fatfs

from evencell.errors import EvencellError, InputError

STOCK_ROOT, SMALL_ROOT = 512, 64  # entries in the root folder
_SPARE_ENTRIES = 12  # for a build and its stored data
_STORED_BYTES = 8192
_SECTOR, _ENTRY_BYTES = 512, 32
GAIN_BYTES = (STOCK_ROOT - SMALL_ROOT) * _ENTRY_BYTES
_LAYOUT = struct.Struct("<HBHBHHBH")  # in the boot sector; `_blank` names its fields
_LAYOUT_AT, _ATTRIBUTES_AT, _CLUSTER_AT = 11, 11, 26
_FIRST_CLUSTER, _END_MARKS = 2, 0xFF7
_UNUSED, _DELETED = 0x00, 0xE5  # as an entry's first byte
_FOLDER = 0x10
_FIXED_DISK = 0xF8
_VOLUME_LABEL = 0x08
_LABEL = b"PYBFLASH   "


def overhead(size: int, root_entries: int) -> int:
    return _SECTOR * (1 + _table_sectors(size)) + root_entries * _ENTRY_BYTES


def _table_sectors(size: int) -> int:
    return math.ceil(1.5 * size / _SECTOR / _SECTOR)


def _blank(size: int, root_entries: int) -> bytearray:
    """Laid out as the port does it: a boot sector, one table, and the root folder."""
    boot = b"\xeb\xfe\x90MSDOS5.0"
    per_cluster = reserved = tables = 1
    sectors, per_table = size // _SECTOR, _table_sectors(size)
    boot += _LAYOUT.pack(
        _SECTOR, per_cluster, reserved, tables, root_entries, sectors, _FIXED_DISK, per_table
    )
    boot = boot.ljust(38, b"\0") + b"\x29\0\0\0\0" + _LABEL + b"FAT     "
    boot = boot.ljust(_SECTOR - 2, b"\0") + b"\x55\xaa"
    table = bytes([_FIXED_DISK, 0xFF, 0xFF]).ljust(per_table * _SECTOR, b"\0")
    root = (_LABEL + bytes([_VOLUME_LABEL])).ljust(root_entries * _ENTRY_BYTES, b"\0")
    return bytearray((boot + table + root).ljust(size, b"\xff"))


def _root_for(files: dict[str, bytes], size: int) -> int:
    """The root folder that `evencell flash` would leave beside these files and their stored data."""
    used = sum(_SECTOR * math.ceil(len(data) / _SECTOR) for data in files.values())
    return SMALL_ROOT if used + _STORED_BYTES > size - overhead(size, STOCK_ROOT) else STOCK_ROOT


@contextmanager
def _mounted(volume: bytearray) -> Iterator[Any]:
    partition: Any = fatfs.create_extended_partition(fatfs.RamDisk(volume, _SECTOR))
    try:
        partition.mount()
        yield partition
    finally:
        partition.unmount()


def pack(files: dict[str, bytes], size: int) -> bytearray:
    volume = _blank(size, _root_for(files, size))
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


def with_small_root(read: Callable[[int], bytes]) -> dict[int, bytes]:
    """The sectors to change so that most of the root folder becomes free space; none if that cannot be done.

    `read` gives a sector. No file moves: the clusters now start earlier, so each gets a higher number.
    """
    boot = read(0)
    sector, per_cluster, reserved, tables, entries, sectors, media, per_table = _LAYOUT.unpack_from(
        boot, _LAYOUT_AT
    )
    usual = (sector, per_cluster, reserved, tables, entries) == (_SECTOR, 1, 1, 1, STOCK_ROOT)
    if not usual or 1.5 * sectors > per_table * _SECTOR:
        return {}
    root_at, gain = 1 + per_table, GAIN_BYTES // _SECTOR
    data_at = root_at + STOCK_ROOT * _ENTRY_BYTES // _SECTOR
    root = [entry for entry in _entries(map(read, range(root_at, data_at))) if entry[0] != _DELETED]
    if len(root) > SMALL_ROOT - _SPARE_ENTRIES:
        return {}
    bits = int.from_bytes(b"".join(map(read, range(1, root_at))), "little")
    links = [bits >> 12 * cluster & 0xFFF for cluster in range(_FIRST_CLUSTER + sectors - data_at)]

    def renumbered(cluster: int) -> int:
        return cluster + gain * (_FIRST_CLUSTER <= cluster < _END_MARKS)

    def relinked(entries: list[bytes], size: int) -> bytes:
        """A folder's entries. It notes the folders inside."""
        data = bytearray()
        for entry in entries:
            cluster = int.from_bytes(entry[_CLUSTER_AT : _CLUSTER_AT + 2], "little")
            if entry[_ATTRIBUTES_AT] & _FOLDER and entry[0] not in (_DELETED, ord(".")):
                folders.append(cluster)
            data += entry[:_CLUSTER_AT] + renumbered(cluster).to_bytes(2, "little") + entry[_CLUSTER_AT + 2 :]
        return bytes(data.ljust(size, b"\0"))

    folders: list[int] = []
    table = [*links[:_FIRST_CLUSTER], *[0] * gain, *map(renumbered, links[_FIRST_CLUSTER:])]
    layout = _LAYOUT.pack(sector, per_cluster, reserved, tables, SMALL_ROOT, sectors, media, per_table)
    head = boot[:_LAYOUT_AT] + layout + boot[_LAYOUT_AT + len(layout) :]
    head += sum(link << 12 * cluster for cluster, link in enumerate(table)).to_bytes(
        per_table * _SECTOR, "little"
    )
    head += relinked(root, SMALL_ROOT * _ENTRY_BYTES)
    changes = {at // _SECTOR: head[at : at + _SECTOR] for at in range(0, len(head), _SECTOR)}
    for cluster in folders:  # which grows meanwhile
        while (
            _FIRST_CLUSTER <= cluster < len(links)
            and (at := data_at + cluster - _FIRST_CLUSTER) not in changes
        ):
            changes[at], cluster = relinked(list(_entries([read(at)])), _SECTOR), links[cluster]
    return changes


def _entries(sectors: Iterable[bytes]) -> Iterator[bytes]:
    for data in sectors:
        for at in range(0, _SECTOR, _ENTRY_BYTES):
            if data[at] == _UNUSED:
                return
            yield data[at : at + _ENTRY_BYTES]
