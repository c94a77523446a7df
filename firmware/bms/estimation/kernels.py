"""The estimator's loops over cells and tables."""

import micropython
from micropython import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

    ptr16 = ptr32 = Any

STAGE_BIAS_MA = const(32768)  # keeps the sums positive


@micropython.viper
def count_stage(sums: ptr32, stage_ma: ptr16, cells: int, dt_ms: int):  # noqa: ANN201
    for i in range(cells):
        sums[i] += ((stage_ma[i] + STAGE_BIAS_MA) & 0xFFFF) * dt_ms


@micropython.viper
def locate(points: ptr16, last: int, x: int) -> int:
    """Where x lies among rising points, in 1/4096 of an interval. The ends hold."""
    if x <= points[0]:
        return 0
    if x >= points[last]:
        return (last << 12) - 1
    low = 0
    while last - low > 1:
        middle = (low + last) >> 1
        if x < points[middle]:
            last = middle
        else:
            low = middle
    return (low << 12) + ((x - points[low]) << 12) // (points[last] - points[low])


@micropython.viper
def blend(out: ptr16, table: object, width: int, place: int):  # noqa: ANN201
    """Interpolate between two rows of a table, at a place from `locate`."""
    rows = ptr16(table)  # type: ignore[operator]
    start = (place >> 12) * width
    for i in range(width):
        low = rows[start + i]
        out[i] = low + (((rows[start + width + i] - low) * (place & 4095) + 2048) >> 12)


@micropython.viper
def rest_voltage(branches: ptr16, place: int, side: int) -> int:
    """Sixteen times a curve that lies side/256 of the way between two interleaved ones; the ends hold."""
    if side < 0:
        side = 0
    if side > 256:
        side = 256
    i = (place >> 12) * 2
    low = branches[i] * 16 + (((branches[i + 1] - branches[i]) * side) >> 4)
    high = branches[i + 2] * 16 + (((branches[i + 3] - branches[i + 2]) * side) >> 4)
    return low + ((((high - low) >> 1) * (place & 4095)) >> 11)
