"""Every switch pattern of the charger-equalizer (Zhan 2021), as a wave for bms.drive.

A window is (first, last): an odd number of cells, counted from 0. Gate _SC1 + k is on the tap below cell k.
"""

from micropython import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    Window = tuple[int, int]

_S1 = const(0)
_S2 = const(1)
_S3 = const(2)
_S4 = const(3)
_S5 = const(4)
_SC1 = const(5)

# The winding switch for each phase, by source and sink. "Odd" is the paper's: a window from cell 1, 3, ...
_WINDINGS = (
    (_S3, _S4),  # odd to odd
    (_S3, _S3),  # odd to even
    (_S2, _S2),  # even to odd
    (_S4, _S3),  # even to even; the paper prints S4, S4, which shorts the sink through the winding
)


def _taps(window: Window) -> tuple[int, int]:
    """One on each bus, always in the same order."""
    first, last = window
    if not 0 <= first <= last or (last - first) & 1:
        raise ValueError("bad window")
    low, high = _SC1 + first, _SC1 + last + 1
    return (high, low) if first & 1 else (low, high)


def wave(hz: int, on_ns: int, dead_ns: int, source: Window | None, sink: Window) -> tuple:
    """Without a source, the mains is the source."""
    even = sink[0] & 1
    if source is None:
        return hz, on_ns, dead_ns, (_S1,), (), (_S5 if even else _S2,) + _taps(sink)
    first, second = _WINDINGS[2 * (source[0] & 1) + even]
    return hz, on_ns, dead_ns, (first,) + _taps(source), (second,) + _taps(sink), ()
