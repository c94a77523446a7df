"""Carries a controller's requests to the power stages, for as long as protection allows.

A request is None, or what the stage's `start` takes: for a pulse stage, a bms.balancing.balancer.Wave.
"""

from micropython import const

from bms.protection.table import BLEED, CHARGE, SWITCH, TRANSFER

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

    from bms.balancing.balancer import Balancer
    from bms.pack import Pack
    from bms.ports.board import Board

_HELD = const(5)  # a wave's last field
_TICK_MS = const(100)
_RUN_MS = const(950)  # between pauses: with a 100 ms tick, one quiet scan a second
_SHORT_PAUSE_MS = const(10)  # longer ones take a whole tick


def _permissions_for(requests: list[Any]) -> int:
    """By what they are, whatever their controller says that it needs. Only charging holds gates on."""
    needs = 0
    for request in requests:
        if isinstance(request, (bytes, bytearray)):
            needs |= SWITCH | BLEED
        elif request:
            needs |= SWITCH | (CHARGE if isinstance(request, tuple) and any(request[_HELD:]) else TRANSFER)
    return needs


class Drive:
    def __init__(self, board: Board, stages: list[Any], controller: Balancer) -> None:
        self.running = False
        self._stages = stages
        # A stage that is reached over a bus can miss its stop, and then has this method to try again.
        self._checks = [stage.is_off for stage in stages if hasattr(stage, "is_off")]
        self._controller = controller
        self._enable = board.output("enable")
        self._sleep_ms = board.clock.sleep_ms
        self._half_cycle_us = board.half_cycle_us
        self._active: list[Any] = [None] * len(stages)
        self._needs = 0  # of those
        self._unmeasured_ms = 0

    def before_scan(self, pack: Pack, dt_ms: int) -> bool:
        """Pause if a quiet scan is due. Returns whether this scan's voltages are to be left unused."""
        settle_ms = self._controller.settle_ms
        self._unmeasured_ms = self._unmeasured_ms + dt_ms if self.running and settle_ms else 0
        if self._unmeasured_ms >= _RUN_MS:
            self._unmeasured_ms = 0
            self._renew(pack)  # a trip since the last tick must not go unseen
            self._pause()
            self._sleep_ms(min(settle_ms, _SHORT_PAUSE_MS))
        pack.quiet = not self.running
        return self.running and settle_ms > 0

    def update(self, pack: Pack, allowed: int) -> None:
        controller = self._controller
        pause_due = controller.settle_ms > _SHORT_PAUSE_MS and self._unmeasured_ms >= _RUN_MS - _TICK_MS
        if (
            (controller.needs | self._needs) & ~allowed
            or pause_due
            or (self.running and not self._renew(pack))
        ):
            self._pause()
        elif controller.requests != self._active:
            needs = _permissions_for(controller.requests)
            may_start = pack.fresh and "stage_trip" not in pack.problems and not needs & ~allowed
            if needs & CHARGE:
                # Only at a zero crossing, so that the on-time holds through each half cycle of the mains.
                may_start = self._half_cycle_us() > 0 and may_start
            self._change(controller.requests, may_start)

    def is_around_a_pause(self, pack: Pack) -> bool:
        """Whether this tick has stopped or started a stage, or the next one will."""
        return (pack.quiet and self.running) or self._unmeasured_ms >= _RUN_MS - _TICK_MS

    def stop(self) -> bool:
        """Returns whether every stage is known to be off."""
        self._pause()
        return all([is_off() for is_off in self._checks])  # noqa: C419 (asks every stage)

    def _pause(self) -> None:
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
        self._needs = _permissions_for(active)
        self.running = self._needs > 0
        if not self.running:
            self._enable(0)
