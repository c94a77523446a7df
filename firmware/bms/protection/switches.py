"""The pack's charge, discharge and precharge switches."""

from micropython import const

from bms.protection.table import CHARGE, DISCHARGE

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

    from bms.pack import Pack
    from bms.ports.board import Board
    from bms.settings import Settings

_PRECHARGE = const(4)
_PRECHARGED_PCT = const(90)  # of the pack's voltage


class Switches:
    def __init__(self, config: Any, board: Board, settings: Settings) -> None:
        self.closed = 0  # CHARGE, DISCHARGE and _PRECHARGE bits
        self._settings = settings
        self._outputs = [(CHARGE, board.output("charge")), (DISCHARGE, board.output("discharge"))]
        self._load_range_mv = config.HARDWARE["load_range_mv"]
        self._read_load = None
        self._precharge_ms = 0
        if "precharge" in config.PINS:
            self._outputs.append((_PRECHARGE, board.output("precharge")))
            self._read_load = board.analog("load")

    def update(self, pack: Pack, allowed: int, dt_ms: int) -> None:
        wanted = allowed & (CHARGE | DISCHARGE)
        if self._read_load and wanted & ~self.closed & DISCHARGE:
            load_mv = (self._read_load() >> 6) * self._load_range_mv >> 10
            wanted = wanted & CHARGE | self._precharge(pack, load_mv, dt_ms)
        if wanted != self.closed:
            self.closed = wanted
            for bit, output in self._outputs:
                output(wanted & bit)

    def precharging(self) -> bool:
        return bool(self.closed & _PRECHARGE)

    def _precharge(self, pack: Pack, load_mv: int, dt_ms: int) -> int:
        """The switch to close. The load's voltage decides, never the clock."""
        if not self.precharging():
            self._precharge_ms = 0
            return _PRECHARGE
        if load_mv * 100 >= pack.total_mv * _PRECHARGED_PCT:
            return DISCHARGE
        self._precharge_ms += dt_ms
        if self._precharge_ms >= self._settings.precharge_ms:
            pack.problems["precharge"] = "load at %d of %d mV" % (load_mv, pack.total_mv)
            return 0
        return _PRECHARGE
