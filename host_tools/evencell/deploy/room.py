"""Whether a build fits its board. docs/performance.md has the measurements behind the heap's figures."""

import math
import re
from collections.abc import Collection
from pathlib import PurePosixPath

from evencell.config.boardfile import BoardFile
from evencell.config.configuration import Configuration
from evencell.deploy import modules, mpy

Files = Collection[tuple[str, bytes]]  # each with its path

_FAT_OVERHEAD = 34 * 512  # boot sector, table, and a root folder of 512 entries
_SETTINGS_BYTES = 1000
_STATE_BYTES = 1900  # with a full log
_STATE_BYTES_PER_CELL = 10  # for its charge, and as much again for what has been learned of it

# A line just above what the emulated STM32 boards show.
_HEAP_PER_BYTE = 1.63  # of the files that stay loaded
_HEAP_PER_SOURCE_BYTE = 1.4  # of those that the board compiles
_HEAP_FIXED = 11_200  # objects, a full log, and the longest reply
_HEAP_PER_CELL = 80
_LEARNING_PER_CELL = 60
_LEARNING = "bms.estimation.learning"
_SET_UP_CODE_BYTES = 7000  # which stays under a user's own rule
_NAMES_IN_SMALL_POOLS = 620
_NEXT_POOL_NAMES = 640
_NEXT_POOL_BYTES = 4512
_BUILT_IN_NAMES = 105  # of those in a build, at least this many are in a port's image
_NAMES_PER_FILE = 2  # its path, and its module's full name


def filesystem_room(board: BoardFile) -> int:
    return board.filesystem_kib * 1024 - (_FAT_OVERHEAD if board.filesystem == "fat" else 2 * 4096)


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


def heap_needed(files: dict[str, bytes], cells: int, without: Collection[str] = ()) -> int:
    """At the worst moment of any reply, with a full log. `files` are not packed; `without` were left out."""
    staying = {  # stand-ins are all alike, and count once
        data: _HEAP_PER_BYTE if name.endswith(".mpy") else _HEAP_PER_SOURCE_BYTE
        for name, data in files.items()
        if not modules.stays_in_flash(name)
    }
    code = round(sum(len(data) * weight for data, weight in staying.items()))
    count = _count_of_names(files.items())
    per_cell = _HEAP_PER_CELL + _LEARNING_PER_CELL * (_LEARNING not in without)
    kept = _SET_UP_CODE_BYTES * any(name.startswith("bms/rule_") for name in files)
    pool = _NEXT_POOL_BYTES * (count > _NAMES_IN_SMALL_POOLS)
    return code + _HEAP_FIXED + per_cell * cells + pool + kept


def spare_names(files: Files) -> int:
    """How many more fit into the pools that these files need anyway."""
    count = _count_of_names(files)
    return max(_NAMES_IN_SMALL_POOLS + _NEXT_POOL_NAMES * (count > _NAMES_IN_SMALL_POOLS) - count, 0)


def names_in_files(files: Files) -> frozenset[mpy.Name]:
    """Of a file that the board compiles, only the private ones: the others are imported by name."""
    return frozenset(
        name
        for path, data in files
        for name in (mpy.names_of(data) if path.endswith(".mpy") else re.findall(rb"\b_\w+", data))
    )


def _count_of_names(files: Files) -> int:
    own = sum(isinstance(name, bytes) for name in names_in_files(files))
    return own + _NAMES_PER_FILE * len({data for _, data in files}) - _BUILT_IN_NAMES
