"""Whether a build fits its board. docs/performance.md has the measurements behind the heap's figures."""

import math
from collections.abc import Collection
from pathlib import PurePosixPath

from evencell.config.boardfile import BoardFile
from evencell.config.configuration import Configuration
from evencell.deploy import fat, modules

_SETTINGS_BYTES = 1000
_STATE_BYTES = 1900  # with a full log
_STATE_BYTES_PER_CELL = 10  # for its charge, and as much again for what has been learned of it

# A line just above what the emulated boards show.
_HEAP_PER_BYTE = 1.5  # of the compiled files that stay loaded
_HEAP_FIXED = 24_000  # the viper code, objects, a full log, and the longest reply
_HEAP_PER_CELL = 83
_LEARNING_PER_CELL = 60
_LEARNING = "bms.estimation.learning"


def filesystem_room(board: BoardFile) -> int:
    """On FAT, once the root folder has been made small."""
    size = board.filesystem_kib * 1024
    return size - (fat.overhead(size, fat.SMALL_ROOT) if board.filesystem == "fat" else 2 * 4096)


def needs_small_root(space: int, board: BoardFile) -> bool:
    """Whether this much does not fit the filesystem as MicroPython makes it."""
    size = board.filesystem_kib * 1024
    return board.filesystem == "fat" and space > size - fat.overhead(size, fat.STOCK_ROOT)


def stored_bytes(configuration: Configuration, without: Collection[str] = ()) -> int:
    """Two copies each of the settings and the state, at their largest."""
    state = _STATE_BYTES + _STATE_BYTES_PER_CELL * configuration.profile.cells * (
        1 if _LEARNING in without else 2
    )
    return 2 * _in_blocks([_SETTINGS_BYTES, state], configuration.board)


def space_needed(files: dict[str, bytes], configuration: Configuration, without: Collection[str] = ()) -> int:
    """With the stored data. A folder takes a block."""
    folders = {parent for name in files for parent in PurePosixPath(name).parents if parent.name}
    sizes = [*map(len, files.values()), *[1] * len(folders)]
    return _in_blocks(sizes, configuration.board) + stored_bytes(configuration, without)


def _in_blocks(sizes: list[int], board: BoardFile) -> int:
    block = 512 if board.filesystem == "fat" else 4096
    return block * sum(math.ceil(size / block) for size in sizes)


def code_bytes(files: dict[str, bytes]) -> int:
    """The heap that a build takes if it is not rewritten, whatever the number of cells."""
    staying = sum(
        len(data)
        for name, data in files.items()
        if name.endswith(".mpy") and not modules.stays_in_flash(name)
    )
    return round(_HEAP_PER_BYTE * staying) + _HEAP_FIXED


def cell_bytes(cells: int, without: Collection[str] = ()) -> int:
    return cells * (_HEAP_PER_CELL + _LEARNING_PER_CELL * (_LEARNING not in without))
