"""What every equalizer shares: when to start, pause and stop.

idle -> balancing <-> pausing -> idle        off and refused can be entered from any state
"""

from collections import namedtuple

from micropython import const

from bms.balancing.load import RecentLoad, drop_mv, false_spread_mv
from bms.balancing.progress import Progress
from bms.protection.table import SWITCH, TRANSFER

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

    from bms.pack import Pack
    from bms.protection.judge import Protection
    from bms.sensing.monitor import Monitor
    from bms.settings import Row, Settings

_THINK_MS = const(950)
_THINK_WHILE_RUNNING_MS = const(750)  # sooner, so that no quiet scan is missed
_CONFIRM_MS = const(5000)  # a spread must last this long to start a run
_LONG_AGO_MS = const(1 << 28)
_RUN_PER_REST = const(3)  # the least, for a circuit that cannot overshoot
# Under load, cells differ in more than their resistance. This allows for a fifth of a cell's whole drop.
_START_MV_PER_C = const(20)
_STOP_MV_PER_C = const(10)
_DONOR_MV = const(100)  # above empty_mv, for a cell to give charge on the lower knee
_OFFSETS_MV = const(30)  # of spread, which a level pack can show if each input is up to 12 mV off
_REGROWN_MV = const(5)  # above the monitor's noise
_UNEVEN_BP = const(200)  # of SOC, where the voltages show nothing

# A request to a pulse stage. Each period, the gates in `first` are on for on_ns and those in `second` for the
# rest, with dead_ns after each; on_ns = 0 makes the two exactly equal. The gates in `held` stay on. first[i]
# and second[i] are from the same bank, of which at most one gate is ever on. A plain tuple works too.
Wave = namedtuple("Wave", ("frequency_hz", "on_ns", "dead_ns", "first", "second", "held"))


def alternating(settings: Settings) -> Wave:
    """A bridge's two gates, on for equal times."""
    return Wave(
        settings.frequency_hz, on_ns=0, dead_ns=settings.dead_time_ns, first=(0,), second=(1,), held=()
    )


def spread_settings(start_mv: int, stop_mv: int) -> tuple[Row, ...]:
    """The rows of a balancer that goes by voltage."""
    return (
        ("balance_start_mv", start_mv, 4, 1000, "spread that starts balancing"),
        ("balance_stop_mv", stop_mv, 2, 500, "spread that ends it"),
        ("recover_s", 60, 1, 3600, "rest before the end is judged"),
    )


class Balancer:
    """A subclass gives `_plan`, and may refine the other methods under "The circuit"."""

    SETTINGS: tuple[Row, ...] = ()  # name, default, lowest, highest, help
    ORDER: tuple = (("balance_stop_mv", "balance_start_mv", 2),)  # lower, higher, least gap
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
        self._load = RecentLoad(config.CAPACITY_MAH)
        self._progress = Progress(config.CAPACITY_MAH)
        self._unthought_ms = self._state_ms = self._present_floor_mv = 0
        self._level_mv = 0  # the spread that was left when the circuit had no more effect, and a margin
        self._barred = False
        self._hindrance = ""  # `_worth_starting` may leave here why an uneven pack has to wait

    def update(self, pack: Pack, dt_ms: int) -> None:
        if not self._s.balance_auto:
            self._enter("off", pack)
        elif self.needs & ~self._protection.allowed:
            self._barred = True
            self._refuse(pack, self._barrier(pack))
        else:
            if self._barred:  # that reason has gone
                self._barred = False
                self._enter("idle", pack)
            self._unthought_ms += dt_ms
            due_ms = _THINK_WHILE_RUNNING_MS if pack.stage_active else _THINK_MS
            if self._unthought_ms >= due_ms and pack.sample_ms:
                self._find_floor(pack)
                self._think(pack, self._unthought_ms)
                self._unthought_ms = 0

    def _barrier(self, pack: Pack) -> str:
        """Why protection withholds what this controller needs."""
        for fault in self._protection.active(self.needs):
            return "%s: %s" % (fault.name, fault.detail)
        return "stale data" if self._protection.stale(pack) else "a scan failed"

    def _find_floor(self, pack: Pack) -> None:
        s = self._s
        on_knee = pack.lowest_mv - drop_mv(pack, pack.lowest_cell) < s.balance_knee_mv
        floor_mv = s.empty_mv + _DONOR_MV if on_knee and self.needs & TRANSFER else s.balance_floor_mv
        self._present_floor_mv = floor_mv + drop_mv(pack, pack.highest_cell)

    def _think(self, pack: Pack, dt_ms: int) -> None:
        self._state_ms = min(self._state_ms + dt_ms, _LONG_AGO_MS)
        self._load.update(pack.current_ma)
        if self.state == "balancing":
            state = self._balancing(pack, dt_ms)
        elif self.state == "pausing":
            state = self._pausing(pack)
        else:
            state = self._idle(pack)
        if state == "balancing":
            self._run_or_refuse(pack)
        else:
            self._enter(state, pack)

    # Each state's method returns the next state.

    def _idle(self, pack: Pack) -> str:
        self._hindrance = ""
        if not self._worth_starting(pack):
            self._enter("idle", pack)
            self.reason = self._hindrance
            self._state_ms = 0
            self._progress.start_run()
            return "idle"
        if self._state_ms >= _CONFIRM_MS:
            self._level_mv = 0
            return "balancing"
        return "idle" if self.state == "off" else self.state

    def _balancing(self, pack: Pack, dt_ms: int) -> str:
        self._watch_progress(pack, dt_ms)
        if self.CANNOT_OVERSHOOT:
            if self._progress.has_levelled_off() or self._level_mv:
                return "idle"
            # Its own current hides spread from a balancer, so near the end it would rest more than it ran.
            if self._state_ms < _RUN_PER_REST * 1000 * self._s.recover_s and self._above_floor(pack):
                return "balancing"
        return "balancing" if self._worth_continuing(pack) else "pausing"

    def _pausing(self, pack: Pack) -> str:
        if self._state_ms < 1000 * self._s.recover_s:
            hurry = self.CANNOT_OVERSHOOT and not self._load.is_light()  # a load may soon empty a cell
            return "balancing" if hurry and self._worth_starting(pack) else "pausing"
        return "balancing" if self._worth_continuing(pack) else "idle"

    def _watch_progress(self, pack: Pack, dt_ms: int) -> None:
        progress, still_wide = self._progress, self._worth_starting(pack)
        # Such a circuit levels the cells, and not their readings.
        nearly_level = self.CANNOT_OVERSHOOT and self._spread_mv(pack) <= _OFFSETS_MV
        complaint = progress.count_time(pack, dt_ms, self._s.balance_limit_h)
        if self.CANNOT_OVERSHOOT:
            progress.note_spread(self._spread_mv(pack), still_wide)
        if still_wide and self._load.is_light() and self._above_floor(pack):
            complaint = progress.look_for_effect(pack, dt_ms, nearly_level) or complaint
        else:
            progress.look_away()  # a load or a flat curve hides the effect
        if complaint and nearly_level:
            self._level_mv = self._spread_mv(pack) + _REGROWN_MV
        elif complaint:
            pack.problems["no_effect"] = complaint

    def _run_or_refuse(self, pack: Pack) -> None:
        self._aim(pack)
        refusal = self._refusal(pack)
        if not refusal:
            self._enter("balancing" if self._plan(pack) else "pausing", pack)
            if not pack.stage_active:
                refusal = "nothing to switch" if self._worth_starting(pack) else ""
            elif self.needs & TRANSFER and (harmed := self._protection.harmed_cell(pack)):
                refusal = "it would harm cell %d, which is at a limit" % harmed
        if refusal:
            self._refuse(pack, refusal)

    def _refuse(self, pack: Pack, reason: str) -> None:
        self._enter("refused", pack)
        self.reason = reason

    def _enter(self, state: str, pack: Pack) -> None:
        if state == self.state:
            return
        self.state = state
        self.reason = ""
        self._state_ms = self._unthought_ms = 0
        self._progress.look_away()
        pack.stage_active = state == "balancing"
        if not pack.stage_active:
            for i in range(len(self.requests)):
                self.requests[i] = None
            for i in range(pack.cells):
                pack.stage_ma[i] = 0

    # For a circuit to call

    def _load_mv(self, mv_per_c: int) -> int:
        return self._load.spread_mv(mv_per_c)

    def _floor_mv(self) -> int:
        """Below this, voltage says little about charge, unless a cell is on a flat curve's lower knee."""
        return self._present_floor_mv

    def _above_floor(self, pack: Pack) -> bool:
        return pack.highest_mv > self._floor_mv()

    def _check_peak(self, peak_ma: int) -> str:
        if peak_ma <= self._s.peak_limit_ma:
            return ""
        return "predicted peak current %d mA is over peak_limit_ma" % peak_ma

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
        over_mv = self._spread_mv(pack) - max(self._s.balance_start_mv, self._level_mv)
        if self._above_floor(pack):
            if over_mv > 0:
                self._hindrance = "waits for less load"
            return over_mv > self._load_mv(_START_MV_PER_C) + false_spread_mv(pack)
        if over_mv > 0 or max(pack.soc) - min(pack.soc) > _UNEVEN_BP:
            self._hindrance = "under balance_floor_mv"
        return False

    def _worth_continuing(self, pack: Pack) -> bool:
        # A run ends on its luckiest sample, so a millivolt more after the rest is only noise.
        stop_mv = self._s.balance_stop_mv + self._load_mv(_STOP_MV_PER_C) + (self.state == "pausing")
        return self._spread_mv(pack) > stop_mv + false_spread_mv(pack) and self._above_floor(pack)

    def _aim(self, pack: Pack) -> None:
        """Choose what to work on. Called before `_refusal` and `_plan`."""

    def _refusal(self, pack: Pack) -> str:
        """Why this circuit must not run on this pack, if so."""
        return self.misfit(pack)

    def misfit(self, pack: Pack) -> str:
        """The part of that which the settings and the voltages alone decide. `set` asks it too."""
        return ""

    def _plan(self, pack: Pack) -> bool:
        """Set `requests` and `pack.stage_ma` from a quiet scan. Returns whether anything runs."""
        raise NotImplementedError
