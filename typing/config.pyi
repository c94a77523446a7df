# The module that `evencell build` generates from a board, a profile and a cell type.
from typing import Any

VERSION: str
BOARD: str
PORT: str
PROFILE: str
CELL: str
TOPOLOGY: str
CONTROLLER: str
CHIPS: tuple[int, ...]
CAPACITY_MAH: int
MODEL: Any
LIMITS: dict[str, int]
SETTINGS: dict[str, int]
HARDWARE: dict[str, int]
CIRCUIT: dict[str, int]
PINS: dict[str, Any]
OUTPUTS: tuple[Any, ...]
STAGES: tuple[Any, ...]
PARTS: dict[str, tuple[str, str]]  # by job: a module, and a name in it
BUILD: str
SMALL: bool
RETAINS: bool
LONGEST_STALL_MS: int
INVERTER: dict[str, Any]  # only with one
