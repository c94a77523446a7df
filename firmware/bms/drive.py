"""Carries a controller's requests to the power stages, for as long as protection allows.

A request is None, or what the stage's `start` takes. For a pulse stage that is a wave:

    (frequency_hz, on_ns, dead_ns, first, second, held)

Each period, the gates in `first` are on for on_ns and those in `second` for the rest, with dead_ns after
each; on_ns = 0 makes the two exactly equal. The gates in `held` stay on. first[i] and second[i] are from
the same bank, of which at most one gate is ever on.
"""

from micropython import const

from bms.protection.table import CHARGE

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

    from bms.balancing.balancer import Balancer
    from bms.pack import Pack
    from bms.ports.board import Board

_RUN_MS = const(950)  # between pauses: with a 100 ms tick, one quiet scan a second
_SHORT_PAUSE_MS = const(10)  # longer ones take a whole tick


class Drive:
    def __init__(self, board: Board, stages: list[Any], controller: Balancer) -> None:
        self.running = False
        self._stages = stages
        self._controller = controller
        self._enable = board.output("enable")
        self._sleep_ms = board.clock.sleep_ms
        self._half_cycle_us = board.half_cycle_us
        self._active: list[Any] = [None] * len(stages)
        self._unmeasured_ms = 0

    def before_scan(self, pack: Pack, dt_ms: int) -> bool:
        """Pause if a quiet scan is due. Returns whether this scan's voltages are to be left unused."""
        settle_ms = self._controller.settle_ms
        self._unmeasured_ms = self._unmeasured_ms + dt_ms if self.running and settle_ms else 0
        if self._unmeasured_ms >= _RUN_MS:
            self._unmeasured_ms = 0
            self._renew(pack)  # a trip since the last tick must not go unseen
            self.stop()
            self._sleep_ms(min(settle_ms, _SHORT_PAUSE_MS))
        pack.quiet = not self.running
        return self.running and settle_ms > 0

    def update(self, pack: Pack, allowed: int) -> None:
        controller = self._controller
        pause_due = controller.settle_ms > _SHORT_PAUSE_MS and self._unmeasured_ms >= _RUN_MS - 100
        if controller.needs & ~allowed or pause_due or (self.running and not self._renew(pack)):
            self.stop()
        elif controller.requests != self._active:
            may_start = pack.fresh and "stage_trip" not in pack.problems
            if controller.needs & CHARGE and controller.requests[0]:
                # Only at a zero crossing, so that the on-time holds through each half cycle of the mains.
                may_start = self._half_cycle_us() > 0 and may_start
            self._change(controller.requests, may_start)

    def stop(self) -> None:
        if self.running:
            self._change([None] * len(self._stages), False)

    def _renew(self, pack: Pack) -> bool:
        for i in range(len(self._stages)):
            if self._active[i] and not self._stages[i].renew():
                pack.problems["stage_trip"] = "hardware stopped stage %d" % (i + 1)
                return False
        return True

    def _change(self, requests: list[Any], may_start: bool) -> None:
        active = self._active
        for i, stage in enumerate(self._stages):
            if active[i] and active[i] != requests[i]:
                stage.stop()
                active[i] = None
        for i, stage in enumerate(self._stages):
            if may_start and requests[i] and not active[i]:
                self._enable(1)
                active[i] = requests[i]
                stage.start(requests[i])
        self.running = any(active)
        if not self.running:
            self._enable(0)
