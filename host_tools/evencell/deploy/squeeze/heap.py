"""How much heap a rewritten build takes. docs/small-boards.md has the measurements behind the figures."""

import re
from collections.abc import Collection

from evencell.deploy import modules
from evencell.deploy.squeeze import mpy, stock_names

Files = Collection[tuple[str, bytes]]  # each with its path

# A line just above what the emulated STM32 boards show, under every MicroPython that was tried.
_HEAP_PER_BYTE = 1.55  # of the files that stay loaded
_HEAP_PER_SOURCE_BYTE = 1.4  # of those that the board compiles
_HEAP_FIXED = 13_900  # objects, a full log, and the longest reply
_SET_UP_CODE_BYTES = 7000  # which stays under a user's own rule
_NAMES_IN_SMALL_POOLS = 620
_NEXT_POOL_NAMES = 640
_NEXT_POOL_BYTES = 4512
_BUILT_IN_NAMES = 95  # of the others in a build, at least this many are in a port's image
_NAMES_PER_FILE = 2  # its path, and its module's full name


def code_bytes(files: dict[str, bytes]) -> int:
    """Whatever the number of cells."""
    staying = {  # stand-ins are all alike, and count once
        data: _HEAP_PER_BYTE if name.endswith(".mpy") else _HEAP_PER_SOURCE_BYTE
        for name, data in files.items()
        if not modules.stays_in_flash(name)
    }
    code = round(sum(len(data) * weight for data, weight in staying.items()))
    kept = _SET_UP_CODE_BYTES * any(name.startswith("bms/rule_") for name in files)
    pool = _NEXT_POOL_BYTES * (_count_of_names(files.items()) > _NAMES_IN_SMALL_POOLS)
    return code + _HEAP_FIXED + pool + kept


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
    own = sum(isinstance(name, bytes) for name in names_in_files(files) - stock_names.words().keys())
    return own + _NAMES_PER_FILE * len({data for _, data in files}) - _BUILT_IN_NAMES
