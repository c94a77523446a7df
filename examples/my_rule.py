"""A balancing rule of one's own: the half-bridge runs only once the pack has rested.

my_rule_pack.toml names this file. It runs on the board, so it can use only what MicroPython has.
"""

from bms.balancing import half_bridge
from bms.pack import Pack


class Controller(half_bridge.Controller):
    # Each row becomes a console setting: name, default, lowest, highest, help.
    SETTINGS = half_bridge.Controller.SETTINGS + (
        ("rest_ma", 100, 0, 10_000, "a smaller current is rest"),
        ("rest_s", 20, 0, 3600, "rest before balancing"),
    )

    _rested_ms = 0

    def update(self, pack: Pack, dt_ms: int) -> None:
        """Called every tick."""
        if abs(pack.current_ma) > self._s.rest_ma:
            self._rested_ms = 0
        elif self._rested_ms < 1000 * self._s.rest_s:
            self._rested_ms += dt_ms
        super().update(pack, dt_ms)

    def _refusal(self, pack: Pack) -> str:
        """Why the circuit must not run now, if so. `status` shows it."""
        if self._rested_ms < 1000 * self._s.rest_s:
            return "waiting for the pack to rest"
        return super()._refusal(pack)
