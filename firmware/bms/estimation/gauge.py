"""The pack's SOC: the charge that it can give, over that and the charge that it can take."""

from micropython import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from bms.pack import Pack

_FULL_BP = const(10000)
_PLENTY_BP = const(1e6)
_FLOWING_C = const(0.005)
_HOLD_BP = const(500)  # a resting pack stays empty or full unless its cells say otherwise by this much


class Gauge:
    def __init__(self) -> None:
        self.empty_soc = 0  # of a cell at the settings' voltages
        self.full_soc = _FULL_BP

    def begin(self) -> None:
        self._left = self._room = _PLENTY_BP
        self._staged_c = 0.0

    def add(self, cell: int, soc: int, gain: float, stage_c: float) -> None:
        left = (soc - self.empty_soc) / gain
        if left < self._left:
            self._left, self._limiting = left, cell
        self._room = min(self._room, (self.full_soc - soc) / gain)
        self._staged_c += stage_c

    def note_full(self) -> None:
        self._room = 0

    def show(self, pack: Pack, current_c: float, idle_c: float) -> None:
        """It waits rather than move against the current, which includes a charger's."""
        left = max(self._left, 0)
        change = round(_FULL_BP * left / max(left + max(self._room, 0), 1)) - pack.pack_soc
        current_c += self._staged_c / pack.cells
        against = change * current_c < 0 and abs(current_c) > _FLOWING_C
        held = abs(current_c) < idle_c and pack.pack_soc % _FULL_BP == 0 and abs(change) < _HOLD_BP
        if not (against or held) or not pack.soc_ready:
            pack.pack_soc += change
        pack.limiting_cell = self._limiting
