"""Allows for the pack's current, which the cells' voltages remember for a minute or two."""

from micropython import const

_FADE_BITS = const(6)  # a 64th is forgotten at each look, and those are about a second apart
_LIFT_MV_PER_C = const(80)  # by which charging raises a cell's voltage; about the shipped cells' at mid SOC
_LIGHT_SHARE = const(20)  # up to C/20, a load does not hide what a balancer does


class RecentLoad:
    def __init__(self, capacity_mah: int) -> None:
        self.either_ma = self.charging_ma = 0
        self._capacity_mah = capacity_mah

    def update(self, current_ma: int) -> None:
        self.charging_ma = max(current_ma, self.charging_ma + (-self.charging_ma >> _FADE_BITS))
        self.either_ma = max(abs(current_ma), self.either_ma + (-self.either_ma >> _FADE_BITS))

    def spread_mv(self, mv_per_c: int) -> int:
        """What unequal resistances may show as spread."""
        return self.either_ma * mv_per_c // self._capacity_mah

    def lift_mv(self) -> int:
        return self.charging_ma * _LIFT_MV_PER_C // self._capacity_mah

    def is_light(self) -> bool:
        return self.either_ma * _LIGHT_SHARE <= self._capacity_mah
