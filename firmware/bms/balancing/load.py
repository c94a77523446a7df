"""Allows for the pack's current, which the cells' voltages remember for a minute or two."""

from micropython import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from bms.pack import Pack

_FADE_BITS = const(6)  # a 64th is forgotten at each look, and those are about a second apart
_LIGHT_SHARE = const(20)  # up to C/20, a load does not hide what a balancer does


class RecentLoad:
    def __init__(self, capacity_mah: int) -> None:
        self.either_ma = 0
        self._capacity_mah = capacity_mah

    def update(self, current_ma: int) -> None:
        self.either_ma = max(abs(current_ma), self.either_ma + (-self.either_ma >> _FADE_BITS))

    def spread_mv(self, mv_per_c: int) -> int:
        """For what the cells' learned resistances do not explain."""
        return self.either_ma * mv_per_c // self._capacity_mah

    def is_light(self) -> bool:
        return self.either_ma * _LIGHT_SHARE <= self._capacity_mah


def drop_mv(pack: Pack, cell: int) -> int:
    """What the pack's current adds to this cell's voltage."""
    return pack.load_drop_mv * pack.resistance_pct[cell] // 100


def false_spread_mv(pack: Pack) -> int:
    """How much of the spread may be only the drop. A circuit would equalize that too, and so unbalance."""
    high, low = pack.highest_cell, pack.lowest_cell
    doubt_pct = max(pack.resistance_sigma[high], pack.resistance_sigma[low])
    return max(drop_mv(pack, high) - drop_mv(pack, low), 0) + abs(pack.load_drop_mv) * doubt_pct // 100
