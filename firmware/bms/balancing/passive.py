"""Passive balancing through the monitors' own bleed outputs."""

from array import array

from micropython import const

from bms.balancing.balancer import Balancer, spread_settings
from bms.balancing.charge import left_and_room_bp
from bms.balancing.load import false_spread_mv
from bms.protection.limits import is_far_apart
from bms.protection.table import BLEED, SWITCH

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

    from bms.pack import Pack
    from bms.sensing.monitor import Monitor

_EVERY_CHIP = const(0x3F)
_CB_CTRL = const(0x32)
_LONGEST_TIMER_MS = const(2200)  # that is 2 s, on a clock that may be 10 % slow
_DUTY_PER_MILLE = const(900)  # on for nine ticks in ten
_NEVER_MV = const(65535)
_MAS_PER_AH_BP = const(360)
_CELLS_A_LOOK = const(16)

# The top begins at either of these, for the highest cell.
_TOP_BP = const(9500)
_TOP_MV = const(50)  # under full_mv
_MOST_BP = const(1000)  # that one visit there may cost a cell
# Until the top is seen, a resting pack in its upper half is bled once. Lower down, weak cells look emptier.
_UPPER_BP = const(5000)
_MOST_AT_FIRST_BP = const(500)
_MOST_FAR_APART_BP = const(200)


class Bleeder:
    """The bleed outputs as a stage. Each start winds up the chips' 2 s timers, which are its lease."""

    def __init__(self, monitor: Monitor) -> None:
        self._link, self._clock = monitor.link, monitor.clock
        # For each chip, until it has been seen off. It may have been started just before a reset.
        self._may_bleed = bytearray(b"\1" * len(monitor.chips))
        self._wound_at = self._clock.ticks_ms()

    def start(self, masks: bytes) -> None:
        for chip, mask in enumerate(masks):
            if mask:  # not read back: a lost write only skips a second's bleeding
                self._may_bleed[chip] = 1
                self._link.write(chip + 1, _CB_CTRL, mask)
        self._wound_at = self._clock.ticks_ms()

    def renew(self) -> bool:
        return True

    def stop(self) -> None:
        link = self._link
        link.write(_EVERY_CHIP, _CB_CTRL, 0)
        for chip, may_bleed in enumerate(self._may_bleed):
            if may_bleed and not (link.holds(chip + 1, _CB_CTRL, 0) or link.set(chip + 1, _CB_CTRL, 0)):
                return
            self._may_bleed[chip] = 0

    def is_off(self) -> bool:
        """Whether each chip has confirmed the stop, or else its timer has run out."""
        if not 0 <= self._clock.ticks_diff(self._clock.ticks_ms(), self._wound_at) < _LONGEST_TIMER_MS:
            return True
        if any(self._may_bleed):
            self.stop()
        return not any(self._may_bleed)


class Controller(Balancer):
    """Bleeds only what keeps the limiting cell, the one that is empty first, from being filled.

    At the top, cells above that one are bled, and what each owes is worked out. That is then bled whatever
    the pack does, since a flat curve shows nothing later, and a large pack needs days.
    """

    SETTINGS = spread_settings(25, 10)
    needs = BLEED | SWITCH
    settle_ms = 100  # the bleed current passes through the input filters

    _at_top = False
    _reference = 0  # the cell that the others are bled down to
    _next = 0  # the cell whose debt is worked out next
    _knows_debts = False  # since boot
    _bled_mas = 0  # by each cell in debt, and not yet taken off it

    def stages(self, pulse_stages: list[Any], monitor: Monitor) -> list[Any]:
        self._chips = monitor.chips
        self._debts_bp = array("H", bytes(2 * sum(monitor.chips)))
        return [Bleeder(monitor)]

    def _think(self, pack: Pack, dt_ms: int) -> None:
        self._bled_mas -= min(pack.stage_ma) * dt_ms // 1000
        top_bp, overfull = pack.soc[pack.highest_cell], self._protection.is_active("overvoltage")
        self._reference = pack.lowest_cell if overfull or not pack.soc_ready else pack.limiting_cell
        self._at_top = overfull or top_bp >= _TOP_BP or pack.highest_mv >= self._s.full_mv - _TOP_MV
        if pack.soc_ready and super()._worth_starting(pack):
            light, far_apart = self._load.is_light(), is_far_apart(pack)
            # A cell that is far down in storage has leaked, and the others must not follow it.
            if self._at_top and (not far_apart or (pack.current_ma > 0 and not light)):
                self._work_out(pack, _MOST_BP)
            elif not self._knows_debts and top_bp >= _UPPER_BP and light:
                self._work_out(pack, _MOST_FAR_APART_BP if far_apart else _MOST_AT_FIRST_BP)
        super()._think(pack, dt_ms)

    def _work_out(self, pack: Pack, most_bp: int) -> None:
        """A few cells at a time, to keep a tall stack's ticks short."""
        end = min(self._next + _CELLS_A_LOOK, pack.cells)
        room_bp = left_and_room_bp(pack, list(range(self._next, end)) + [self._reference])[1]
        needed_bp = room_bp.pop() - pack.soc_difference_sigma
        for cell, own_bp in enumerate(room_bp, self._next):
            self._debts_bp[cell] = max(min(needed_bp - own_bp, most_bp), 0)
        self._next = end % pack.cells
        self._knows_debts |= not self._next

    def _spread_mv(self, pack: Pack) -> int:
        return pack.highest_mv - pack.cell_mv[self._reference]

    def _worth_starting(self, pack: Pack) -> bool:
        wide = super()._worth_starting(pack)
        if self._hindrance or pack.highest_mv - pack.lowest_mv > self._s.balance_start_mv:
            if not (self._at_top and self._above_floor(pack)):
                self._hindrance = "waits for the top of a charge"
            elif not self._hindrance:
                self._hindrance = "the limiting cell is high too"
        return any(self._debts_bp) or (self._at_top and wide)

    def _worth_continuing(self, pack: Pack) -> bool:
        return any(self._debts_bp) or (self._at_top and super()._worth_continuing(pack))

    def _watch_progress(self, pack: Pack, dt_ms: int) -> None:
        if super()._worth_starting(pack):
            super()._watch_progress(pack, dt_ms)
        else:  # the voltages cannot show what paying a debt does
            self._progress.start_run()
            self._progress.look_away()

    def _plan(self, pack: Pack) -> bool:
        mv, stage_ma, debts_bp = pack.cell_mv, pack.stage_ma, self._debts_bp
        above_mv = mv[self._reference] + self._s.balance_stop_mv // 2 + false_spread_mv(pack)
        above_mv = max(above_mv, self._floor_mv()) if self._at_top else _NEVER_MV
        bleed_ma = -pack.highest_mv * _DUTY_PER_MILLE // self._circuit["bleed_mohm"]
        paid_bp, self._bled_mas = divmod(self._bled_mas, self._capacity_mah * _MAS_PER_AH_BP // 1000)
        debts_bp[self._reference] = 0
        masks = bytearray(len(self._chips))
        cell = 0
        for chip, count in enumerate(self._chips):
            for bit in range(count):
                if paid_bp and debts_bp[cell]:
                    debts_bp[cell] = max(debts_bp[cell] - paid_bp, 0)
                if mv[cell] > above_mv or debts_bp[cell]:
                    masks[chip] |= 1 << bit
                    stage_ma[cell] = bleed_ma
                else:
                    stage_ma[cell] = 0
                cell += 1
        self.requests[0] = bytes(masks)
        return any(masks)
