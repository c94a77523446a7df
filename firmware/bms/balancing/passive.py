"""Passive balancing through the monitors' own bleed outputs."""

from micropython import const

from bms.balancing.balancer import Balancer, spread_settings
from bms.protection.table import BLEED, SWITCH

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

    from bms.pack import Pack
    from bms.sensing.monitor import Monitor

_EVERY_CHIP = const(0x3F)
_CB_CTRL = const(0x32)
_DUTY_PER_MILLE = const(900)  # on for nine ticks in ten


class Bleeder:
    """The bleed outputs as a stage. Each start winds up the chips' 2 s timers, which are its lease."""

    def __init__(self, monitor: Monitor) -> None:
        self._link = monitor.link
        self._masks = b""

    def start(self, masks: bytes) -> None:
        self._masks = masks
        for address, mask in enumerate(masks, 1):
            if mask and not self._link.set(address, _CB_CTRL, mask):
                return  # the next scan fails too, and protection acts on that

    def renew(self) -> bool:
        return True

    def stop(self) -> None:
        link = self._link
        link.write(_EVERY_CHIP, _CB_CTRL, 0)
        for address, mask in enumerate(self._masks, 1):
            if mask and not (link.holds(address, _CB_CTRL, 0) or link.set(address, _CB_CTRL, 0)):
                return


class Controller(Balancer):
    SETTINGS = spread_settings(25, 10)
    needs = BLEED | SWITCH
    settle_ms = 100  # the bleed current passes through the input filters

    def stages(self, pulse_stages: list[Any], monitor: Monitor) -> list[Any]:
        self._chips = monitor.chips
        return [Bleeder(monitor)]

    def _plan(self, pack: Pack) -> bool:
        above_mv = max(pack.lowest_mv + self._s.balance_stop_mv // 2, self._floor_mv())
        bleed_ma = -pack.highest_mv * _DUTY_PER_MILLE // self._circuit["bleed_mohm"]
        mv, stage_ma = pack.cell_mv, pack.stage_ma
        masks = bytearray(len(self._chips))
        cell = 0
        for chip, count in enumerate(self._chips):
            for bit in range(count):
                if mv[cell] > above_mv:
                    masks[chip] |= 1 << bit
                    stage_ma[cell] = bleed_ma
                else:
                    stage_ma[cell] = 0
                cell += 1
        self.requests[0] = bytes(masks)
        return any(masks)
