"""Which cells the selector connects. It can only reach an odd number of neighbours."""

from micropython import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Sequence

    from bms.charging.patterns import Window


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


def most_cells(circuit: dict[str, int], cells: int, cell_mv: int, winding_mv: int) -> int:
    """How many cells the switches' rating allows in a window, with this much across a winding as well."""
    rating_mv = 1000 * circuit["switch_v"]
    # An open tap switch blocks all the cells between itself and the closed one on its bus.
    if (cells - 1) * cell_mv > rating_mv or winding_mv >= 1000 * circuit["clamp_v"]:
        return 0
    return max(rating_mv - winding_mv, 0) // cell_mv
