"""What every equalizer shares: when to start, pause and stop, and whether running has any effect."""

from micropython import const

from bms.protection.table import SWITCH, TRANSFER

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

    from bms.pack import Pack
    from bms.protection.judge import Protection
    from bms.sensing.monitor import Monitor
    from bms.settings import Row, Settings

_THINK_MS = const(950)
_CONFIRM_MS = const(5000)  # a spread must last this long to start a run
_EFFECT_PERCENT = const(3)  # of a cell's capacity, drawn between two looks for an effect


def spread_settings(start_mv: int, stop_mv: int) -> tuple[Row, ...]:
    """The rows of a balancer that goes by voltage."""
    return (
        ("balance_start_mv", start_mv, 4, 1000, "spread that starts balancing"),
        ("balance_stop_mv", stop_mv, 2, 500, "spread that ends it"),
        ("recover_s", 60, 1, 3600, "rest before the end is judged"),
    )


class Balancer:
    """A subclass gives `_plan`, and may refine the other methods under "The circuit"."""

    SETTINGS: tuple[Row, ...] = ()
    ORDER: tuple = (("balance_stop_mv", "balance_start_mv", 2),)  # as in bms.settings
    CANNOT_OVERSHOOT = False  # the circuit's current dies away by itself at balance
    needs = TRANSFER | SWITCH
    settle_ms = 5  # from a stop until the sense leads read true; 0 asks for no pauses

    def __init__(self, config: Any, settings: Settings, protection: Protection) -> None:
        self.state = "idle"
        self.reason = ""
        self.requests: list[Any] = [None] * max(len(config.STAGES), 1)
        self._s = settings
        self._circuit: dict[str, int] = config.CIRCUIT
        self._capacity_mah: int = config.CAPACITY_MAH
        self._protection = protection
        self._unthought_ms = self._state_ms = self._run_s = 0
        self._charged_ma = self._loaded_ma = self._best_mv = self._best_s = 0
        self._watched = self._watched_mv = self._drawn_mas = 0

    def update(self, pack: Pack, dt_ms: int) -> None:
        if not self._s.balance_auto:
            self._enter("off", pack)
        elif self.needs & ~self._protection.allowed:
            faults = self._protection.active(self.needs)
            self._refuse(pack, "%s: %s" % (faults[0].name, faults[0].detail) if faults else "stale data")
        else:
            self._unthought_ms += dt_ms
            if self._unthought_ms >= _THINK_MS - 200 * pack.stage_active and pack.sample_ms:
                self._think(pack, self._unthought_ms)
                self._unthought_ms = 0

    def _think(self, pack: Pack, dt_ms: int) -> None:
        self._state_ms = min(self._state_ms + dt_ms, 1 << 28)
        # The cells' voltages remember a current for a minute or two, so these do too.
        self._charged_ma = max(pack.current_ma, self._charged_ma * 63 >> 6)
        self._loaded_ma = max(abs(pack.current_ma), self._loaded_ma * 63 >> 6)
        if self.state == "balancing":
            state = self._balancing(pack, dt_ms)
        elif self.state == "pausing":
            state = self._pausing(pack)
        else:
            state = self._idle(pack)
        refusal = self._refusal(pack) if state == "balancing" else ""
        if refusal:
            self._refuse(pack, refusal)
        elif state == "balancing" and not self._plan(pack):
            self._enter("pausing", pack)
        else:
            self._enter(state, pack)

    def _idle(self, pack: Pack) -> str:
        if not self._worth_starting(pack):
            self._state_ms = self._run_s = self._best_s = 0
            return "idle"
        if self._state_ms >= _CONFIRM_MS:
            return "balancing"
        return "idle" if self.state == "off" else self.state

    def _balancing(self, pack: Pack, dt_ms: int) -> str:
        self._run_s += (dt_ms + 500) // 1000
        if self._run_s > 3600 * self._s.balance_limit_h:
            self._run_s = 0
            pack.problems["no_effect"] = "not balanced within balance_limit_h"
        self._look_for_effect(pack, dt_ms)
        if self.CANNOT_OVERSHOOT and self._has_levelled_off(pack):
            return "idle"
        # Its own current hides spread from a balancer, so near the end it would rest more than it ran.
        persist = (
            self.CANNOT_OVERSHOOT and self._state_ms < 3000 * self._s.recover_s and self._above_floor(pack)
        )
        return "balancing" if persist or self._worth_continuing(pack) else "pausing"

    def _has_levelled_off(self, pack: Pack) -> bool:
        """The monitor's own offsets can keep a balanced pack from ever reading as one."""
        spread_mv = self._spread_mv(pack)
        if spread_mv < self._best_mv or self._worth_starting(pack):
            self._best_mv, self._best_s = spread_mv, self._run_s
        return self._run_s - self._best_s > 900 + self._capacity_mah * 3 // 2

    def _pausing(self, pack: Pack) -> str:
        if self._state_ms < 1000 * self._s.recover_s:
            return "pausing"
        return "balancing" if self._worth_continuing(pack) else "idle"

    def _refuse(self, pack: Pack, reason: str) -> None:
        self._enter("refused", pack)
        self.reason = reason

    def _enter(self, state: str, pack: Pack) -> None:
        if state == self.state:
            return
        self.state = state
        self.reason = ""
        self._state_ms = self._unthought_ms = self._drawn_mas = 0
        pack.stage_active = state == "balancing"
        if not pack.stage_active:
            for i in range(len(self.requests)):
                self.requests[i] = None
            for i in range(pack.cells):
                pack.stage_ma[i] = 0

    def _look_for_effect(self, pack: Pack, dt_ms: int) -> None:
        """A cell that gives up charge must sink against the others. A load or a flat curve hides that."""
        draw_ma = pack.stage_ma
        if not self._drawn_mas:
            self._watched = pack.highest_cell
        above_mv = pack.cell_mv[self._watched] - pack.total_mv // pack.cells
        if not self._drawn_mas:
            self._watched_mv = above_mv
        if self._loaded_ma * 20 > self._capacity_mah or not (
            self._above_floor(pack) and self._worth_starting(pack)
        ):
            self._drawn_mas = 0
            return
        excess_ma = sum(draw_ma) // pack.cells - draw_ma[self._watched]
        self._drawn_mas = self._drawn_mas + excess_ma * dt_ms // 1000 if excess_ma > 0 else 0
        if self._drawn_mas > 36 * _EFFECT_PERCENT * self._capacity_mah:
            self._drawn_mas = 0
            if self._watched_mv - above_mv < 3:
                pack.problems["no_effect"] = "cell %d does not fall" % (self._watched + 1)

    def _load_mv(self, mv_per_c: int) -> int:
        return self._loaded_ma * mv_per_c // self._capacity_mah

    def _floor_mv(self) -> int:
        """Below this, voltage says little about charge. Charging current lifts it."""
        return self._s.balance_floor_mv + self._charged_ma * 80 // self._capacity_mah

    def _above_floor(self, pack: Pack) -> bool:
        return pack.highest_mv > self._floor_mv()

    # The circuit

    def stages(self, pulse_stages: list[Any], monitor: Monitor) -> list[Any]:
        """What carries out `requests`."""
        return pulse_stages

    def configure(self, settings: Settings) -> None:
        """Called at the start, and after settings change."""

    def report(self) -> dict[str, Any]:
        """This controller's part of `status`."""
        return {"balance": self.state, "balance_reason": self.reason}

    def _spread_mv(self, pack: Pack) -> int:
        return pack.highest_mv - pack.lowest_mv

    def _worth_starting(self, pack: Pack) -> bool:
        # Under load, unequal resistances show as spread.
        start_mv = self._s.balance_start_mv + self._load_mv(30)
        return self._spread_mv(pack) > start_mv and self._above_floor(pack)

    def _worth_continuing(self, pack: Pack) -> bool:
        # A run ends on its luckiest sample, so a millivolt more after the rest is only noise.
        stop_mv = self._s.balance_stop_mv + self._load_mv(15) + (self.state == "pausing")
        return self._spread_mv(pack) > stop_mv and self._above_floor(pack)

    def _refusal(self, pack: Pack) -> str:
        """Why this circuit must not run on this pack, if so."""
        return ""

    def _check_peak(self, peak_ma: int) -> str:
        if peak_ma <= self._s.peak_limit_ma:
            return ""
        return "predicted peak current %d mA is over peak_limit_ma" % peak_ma

    def _plan(self, pack: Pack) -> bool:
        """Set `requests` and `pack.stage_ma` from a quiet scan. Returns whether anything runs."""
        raise NotImplementedError
