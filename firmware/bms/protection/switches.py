"""The pack's charge and discharge switches."""

from micropython import const

from bms.protection.table import CHARGE, DISCHARGE

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

    from bms.pack import Pack
    from bms.ports.board import Board
    from bms.settings import Settings


class Switches:
    def __init__(self, config: Any, board: Board, settings: Settings) -> None:
        self.closed = 0  # CHARGE and DISCHARGE bits
        self._outputs = [(CHARGE, board.output("charge")), (DISCHARGE, board.output("discharge"))]

    def update(self, pack: Pack, allowed: int, dt_ms: int) -> None:
        self._set(allowed & (CHARGE | DISCHARGE))

    def stall_hazard(self) -> str:
        """Why the loop must not stall now, if so."""
        return ""

    def _set(self, wanted: int) -> None:
        if wanted != self.closed:
            self.closed = wanted
            for bit, output in self._outputs:
                output(wanted & bit)
