"""The currents that keep a pack inside its limits, for chargers and loads that obey late."""

from micropython import const

from bms.protection.table import CHARGE, DISCHARGE

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from bms.pack import Pack
    from bms.settings import Settings

# Allowed current falls to zero over this much before full, empty and each temperature limit.
_CHARGE_TAPER_MV = const(100)
_LAST_TAPER_MV = const(10)  # it steepens to this, so that a charge ends with its leading cell at full
_MOST_PULL_MV = const(5)  # far inside the least gap between full_mv and overvoltage_mv
_DISCHARGE_TAPER_MV = const(300)
_TAPER_DC = const(100)
# Each second it recovers by a share of itself and a share of 1 C: from nothing to 1 C in about a minute.
_OWN_SHARE = const(25)
_C_SHARE = const(200)
_AHEAD_S = const(8)  # a running voltage is followed this far; equipment may obey 5 s late
_FADING = const(0.97)  # what is remembered of that after a second
_NOISE_MV = const(2)
_TRICKLE_SHARE = const(10)  # a low cell takes C/10
_TOLERANCE_SHARE = const(10)  # between what is advised and what trips, for the sensor's error


class Allowance:
    """A `way` is CHARGE or DISCHARGE, and is the index into the lists."""

    def __init__(self, settings: Settings, capacity_mah: int) -> None:
        self.unsure_ma = 0  # how far off the current sensor may read
        self.sampled_ma = 0  # the current at the moment of the pack's voltages
        self.low = False  # a cell has rested under its limit, and has not been brought back yet
        self.trickle_ma = capacity_mah // _TRICKLE_SHARE
        self._s = settings
        self._capacity_mah = capacity_mah
        self._ceilings_ma = [0, settings.charge_max_ma, settings.discharge_max_ma]
        self._rooms_mv = [0, 0, 0]  # a second ago
        self._running_ohm = [0.0, 0.0, 0.0]  # what a voltage that runs toward its limit adds to the cell's
        self._before_ma = 0

    def advised_ma(self, pack: Pack, way: int) -> int:
        """Where voltage and taper will meet. By the present voltage alone, a load would swing on and off."""
        s = self._s
        room_mv, ohm = self._room_mv(pack, way), pack.drop_mv_per_c / self._capacity_mah
        if way == CHARGE:
            most_ma, flowing_ma = s.charge_max_ma, self.sampled_ma
            # Cells are read while the balancer pauses. In between, it pulls the leading one down.
            room_mv += min(max(-pack.stage_ma[pack.highest_cell] * ohm, 0), _MOST_PULL_MV)
            taper_mv = min(_LAST_TAPER_MV + 2 * abs(room_mv), _CHARGE_TAPER_MV)
            safe_ma = self._inside(self.most_charge_ma(pack, most_ma))
            safe_ma = min(safe_ma, self.most_charge_ma(pack, s.charge_advised_ma))
        else:
            most_ma, taper_mv, flowing_ma = s.discharge_max_ma, _DISCHARGE_TAPER_MV, -self.sampled_ma
            safe_ma = _by_temperature(self._inside(most_ma), pack, s.discharge_min_c, s.discharge_max_c)
        resting_room_mv = room_mv + ohm * flowing_ma
        return min(
            max(int(resting_room_mv / (ohm + self._running_ohm[way] + taper_mv / most_ma)), 0),
            safe_ma,
            self._ceilings_ma[way],
        )

    def most_charge_ma(self, pack: Pack, most_ma: int) -> int:
        """What is left of `most_ma` for cells that are cold, hot or low."""
        s = self._s
        most_ma = _by_temperature(most_ma, pack, s.charge_min_c, s.charge_max_c)
        return min(most_ma, self.trickle_ma) if self.low or pack.lowest_mv < s.limits["empty_mv"] else most_ma

    def each_second(self, pack: Pack, allowed: int) -> None:
        """Follow how fast the voltage runs. What is allowed falls at once, and recovers slowly."""
        step_mv = (self.sampled_ma - self._before_ma) * pack.drop_mv_per_c // self._capacity_mah
        self._before_ma = self.sampled_ma
        for way, side in (CHARGE, 1), (DISCHARGE, -1):
            room_mv = self._room_mv(pack, way)
            ran_mv = self._rooms_mv[way] - room_mv - max(side * step_mv, 0) - _NOISE_MV
            self._rooms_mv[way] = room_mv
            running_ohm = (
                _AHEAD_S * ran_mv / abs(self.sampled_ma) if side * self.sampled_ma > self.unsure_ma else 0
            )
            self._running_ohm[way] = max(running_ohm, self._running_ohm[way] * _FADING)
            now_ma = self.advised_ma(pack, way) if allowed & way else 0
            self._ceilings_ma[way] = now_ma + now_ma // _OWN_SHARE + self._capacity_mah // _C_SHARE + 1

    def watch_charging(self, pack: Pack) -> None:
        """A source may ignore the advice, but not what low or cold cells can take."""
        limits = self._s.limits  # a tighter setting makes no cell low or cold
        if self.is_too_fast(pack, pack.current_ma):
            why = "a low cell" if self.low else "cold cells"
            pack.problems["charge_too_fast"] = "%d mA into %s" % (pack.current_ma, why)
        elif pack.lowest_mv > limits["empty_mv"]:
            self.low = False
        elif pack.lowest_mv < limits["undervoltage_mv"] and self.sampled_ma >= -self.unsure_ma:
            self.low = True

    def is_too_fast(self, pack: Pack, current_ma: int, share: int = _TOLERANCE_SHARE) -> bool:
        """Whether it is over what low or cold cells can take, by more than one part in `share`."""
        limits = self._s.limits
        cold_dc = 0 if self.low else pack.coldest_dc - 10 * limits["charge_min_c"]
        if cold_dc >= _TAPER_DC:
            return False
        most_ma = max(limits["charge_max_ma"] * cold_dc // _TAPER_DC, self.trickle_ma)
        return current_ma > most_ma + most_ma // share + self.unsure_ma

    def _room_mv(self, pack: Pack, way: int) -> int:
        return self._s.full_mv - pack.highest_mv if way == CHARGE else pack.lowest_mv - self._s.empty_mv

    def _inside(self, limit_ma: int) -> int:
        return limit_ma - min(self.unsure_ma, limit_ma // _TOLERANCE_SHARE)


def _by_temperature(most_ma: int, pack: Pack, min_c: int, max_c: int) -> int:
    room_dc = min(pack.coldest_dc - 10 * min_c, 10 * max_c - pack.hottest_dc, _TAPER_DC)
    return most_ma * max(room_dc, 0) // _TAPER_DC
