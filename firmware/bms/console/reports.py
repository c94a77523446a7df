"""What `status`, `cells` and telemetry tell. Long lists are read as they are sent, so they may span scans."""

from micropython import const

from bms.pace import LARGE_HEAP
from bms.protection.table import CHARGE, DISCHARGE

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable, Iterator
    from typing import Any

    from bms.balancing.balancer import Balancer
    from bms.pace import Pace
    from bms.pack import Pack
    from bms.ports.board import Board
    from bms.protection.judge import Protection
    from bms.protection.switches import Switches
    from bms.sensing.sensors import Sensors
    from bms.storage.store import Store

    Runs = Iterator[list[Any]]

_RUN = const(24)  # values in one piece of a reply
_LONG_RUN = const(48)  # fewer pieces take less time, where a large heap has room for them


class Reports:
    def __init__(
        self,
        config: Any,
        board: Board,
        pack: Pack,
        sensors: Sensors,
        protection: Protection,
        switches: Switches,
        controller: Balancer,
        store: Store,
        pace: Pace,
    ) -> None:
        self._identity = [
            ("version", config.VERSION),
            ("board", config.BOARD),
            ("profile", config.PROFILE),
            ("cell", config.CELL),
            ("cells", pack.cells),
        ]
        self._build: str = config.BUILD
        self.told_mah: int = config.CAPACITY_MAH
        self.more: Callable[[], list[tuple[str, Any]]] = list  # an optional part's pairs
        self._reset_cause = board.reset_cause
        self._pack = pack
        self._sensors = sensors
        self._protection = protection
        self._switches = switches
        self._controller = controller
        self._store = store
        self._pace = pace

    def status(self, dropped: int, warnings: list[str], with_soc: bool) -> list[tuple[str, Any]]:
        """Pairs, because MicroPython's dicts keep no order. JSON telemetry has every cell's `soc` instead."""
        pack, protection, pace, monitor = self._pack, self._protection, self._pace, self._sensors.monitor
        return (
            self._identity
            + [
                ("uptime_s", self._store.uptime_s),
                ("reset_cause", self._reset_cause),
                ("monitor", monitor.state),
                ("stale", protection.stale(pack)),
                ("total_mv", pack.total_mv),
                ("lowest_mv", pack.lowest_mv),
                ("highest_mv", pack.highest_mv),
                ("spread_mv", pack.highest_mv - pack.lowest_mv),
                ("current_ma", pack.current_ma),
                ("coldest_dc", pack.coldest_dc if pack.scanned else None),
                ("hottest_dc", pack.hottest_dc if pack.scanned else None),
            ]
            + ([("soc", min(pack.soc) if pack.soc_ready else None)] if with_soc else [])
            + [
                ("charge_allowed", bool(self._switches.closed & CHARGE)),
                ("discharge_allowed", bool(self._switches.closed & DISCHARGE)),
                ("charge_limit_ma", protection.charge_limit_ma(pack)),
                ("discharge_limit_ma", protection.discharge_limit_ma(pack)),
            ]
            + sorted(self._controller.report().items())
            + [
                ("faults", [fault.name for fault in protection.active()]),
                ("warnings", protection.warnings() + warnings),
                ("tick_ms", pace.tick_ms),
                ("worst_tick_ms", pace.worst_tick_ms),
                ("overruns", pace.overruns),
                ("retries", monitor.link.retries),
                ("dropped", dropped),
                ("unsaved", self._store.unsaved),
                ("heap_free", pace.heap_free),
                ("pack_soc", pack.pack_soc if pack.soc_ready else None),
                ("limiting_cell", pack.limiting_cell + 1 if pack.soc_ready else None),
            ]
            + self.more()
            + [("build", self._build)]
        )

    def cell_lists(self) -> list[tuple[str, Runs | None]]:
        return [
            ("cell_mv", self.runs("cell_mv")),
            ("soc", self.runs("soc") if self._pack.soc_ready else None),
            ("stage_ma", self.runs("stage_ma")),
            ("temp_dc", self.temperatures()),
        ]

    def runs(self, name: str) -> Runs:
        run = _LONG_RUN if self._pace.heap_free >= LARGE_HEAP else _RUN
        for first in range(0, self._pack.cells, run):
            yield list(getattr(self._pack, name)[first : first + run])  # each scan swaps cell_mv's array

    def temperatures(self) -> Runs:
        for first in range(0, len(self._sensors.monitor.thermistors), _RUN):
            yield self._sensors.temp_dc(first, first + _RUN)
