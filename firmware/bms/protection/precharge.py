"""Pack switches with a precharge switch, which brings the load up before the discharge switch closes."""

from micropython import const

from bms.protection.switches import Switches
from bms.protection.table import CHARGE, DISCHARGE

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

    from bms.pack import Pack
    from bms.ports.board import Board
    from bms.settings import Settings

_PRECHARGE = const(4)  # a third bit of `closed`
_PRECHARGED_PCT = const(90)  # of the pack's voltage


class PrechargingSwitches(Switches):
    def __init__(self, config: Any, board: Board, settings: Settings) -> None:
        super().__init__(config, board, settings)
        self._outputs.append((_PRECHARGE, board.output("precharge")))
        self._settings = settings
        self._read_load = board.analog("load")
        self._load_range_mv = config.HARDWARE["load_range_mv"]
        self._precharge_ms = 0

    def update(self, pack: Pack, allowed: int, dt_ms: int) -> None:
        wanted = allowed & (CHARGE | DISCHARGE)
        if wanted & ~self.closed & DISCHARGE:
            wanted = wanted & CHARGE | self._precharge(pack, dt_ms)
        self._set(wanted)

    def stall_hazard(self) -> str:
        return "the load is being precharged" if self.closed & _PRECHARGE else ""

    def _precharge(self, pack: Pack, dt_ms: int) -> int:
        """The switch to close. The load's voltage decides, never the clock."""
        load_mv = (self._read_load() >> 6) * self._load_range_mv >> 10
        if not self.closed & _PRECHARGE:
            self._precharge_ms = 0
            return _PRECHARGE
        if load_mv * 100 >= pack.total_mv * _PRECHARGED_PCT:
            return DISCHARGE
        self._precharge_ms += dt_ms
        if self._precharge_ms >= self._settings.precharge_ms:
            pack.problems["precharge"] = "load at %d of %d mV" % (load_mv, pack.total_mv)
            return 0
        return _PRECHARGE
