"""The switch matrix (Zhan 2021): which window to connect, and the pattern that does it.

A window is (first, last): an odd number of cells, counted from 0. Gate _SC1 + k is on the tap below cell k.
"""

from micropython import const

from bms.balancing.balancer import Wave

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Sequence

    Window = tuple[int, int]

_S1 = const(0)
_S2 = const(1)
_S3 = const(2)
_S4 = const(3)
_S5 = const(4)
_SC1 = const(5)

# The winding switch for each phase, by source and sink. "Odd" is the paper's: a window from cell 1, 3, ...
_WINDINGS = const(
    (
        (_S3, _S4),  # odd to odd
        (_S3, _S3),  # odd to even
        (_S2, _S2),  # even to odd
        (_S4, _S3),  # even to even; the paper prints S4, S4, which shorts the sink through the winding
    )
)


def choose(wanted: Sequence[int], cell_mv: Sequence[int], most: int, sign: int = 1) -> Window | None:
    """The longest window of at most `most` wanted cells; of those the lowest, or with sign -1 the highest."""
    best, best_rank, run = None, (0, 0), 0
    for last in range(len(wanted)):
        run = run + 1 if wanted[last] else 0
        first = last - (min(run, most) - 1 & ~1)
        if first <= last:
            rank = (first - last - 1, sign * sum(cell_mv[first : last + 1]))
            if rank < best_rank:
                best, best_rank = (first, last), rank
    return best


def total_mv(window: Window, cell_mv: Sequence[int]) -> int:
    return sum(cell_mv[window[0] : window[1] + 1])


def _taps(window: Window) -> tuple[int, int]:
    """One on each bus, always in the same order."""
    first, last = window
    if not 0 <= first <= last or (last - first) & 1:
        raise ValueError("bad window")
    low, high = _SC1 + first, _SC1 + last + 1
    return (high, low) if first & 1 else (low, high)


def wave(hz: int, on_ns: int, dead_ns: int, source: Window | None, sink: Window) -> Wave:
    """Without a source, the mains is the source."""
    even = sink[0] & 1
    if source is None:
        return Wave(hz, on_ns, dead_ns, first=(_S1,), second=(), held=(_S5 if even else _S2,) + _taps(sink))
    first, second = _WINDINGS[2 * (source[0] & 1) + even]
    return Wave(hz, on_ns, dead_ns, first=(first,) + _taps(source), second=(second,) + _taps(sink), held=())
