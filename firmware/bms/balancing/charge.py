"""A cell's charge, by its learned capacity, in 0.01 % of the capacity that the firmware was told."""

from micropython import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Iterable

    from bms.pack import Pack

_WHOLE_BP = const(10000)


def left_and_room_bp(pack: Pack, cells: Iterable[int]) -> tuple[list[int], list[int]]:
    """What each of these can give before it is empty, and what it can take before it is full."""
    left, room, mean_bp = [], [], sum(pack.capacity_bp) // pack.cells
    for cell in cells:
        capacity_bp = pack.capacity_bp[cell]
        if abs(capacity_bp - mean_bp) <= pack.capacity_sigma[cell] // 2:  # not yet known to differ
            capacity_bp = mean_bp
        left.append(pack.soc[cell] * capacity_bp // _WHOLE_BP)
        room.append(capacity_bp - left[-1])
    return left, room
