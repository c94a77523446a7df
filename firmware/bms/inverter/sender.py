"""Tells an inverter what it may do: every frame once a second, one in each tick. Nothing is ever read."""

from micropython import const

from bms.memory import part
from bms.protection.grace import Grace
from bms.protection.table import CHARGE, DISCHARGE

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

    from bms.balancing.balancer import Balancer
    from bms.pack import Pack
    from bms.protection.judge import Protection
    from bms.protection.switches import Switches
    from bms.settings import Settings

_CELL = const(-1000)  # as in bms.settings_table
_ROUND_MS = const(950)  # half a tick under a second
# A frame that nobody acknowledges adds 8 errors, but only up to this. Any other error goes on to bus-off.
_PASSIVE_ERRORS = const(128)
_ERROR_STEP = const(8)


class Inverter:
    SETTINGS = (
        ("float_mv", _CELL, 2000, 4500, "the leading cell, once the pack is full"),
        ("hold_min", 120, 1, 1440, "longest stay at full"),
        ("recharge_pct", 90, 10, 99, "the float ends below this"),
        ("inverter_wait_ms", 7000, 0, 10000, "time to obey before a switch opens"),
    )
    ORDER = (("empty_mv", "float_mv", 50),)

    def __init__(
        self,
        config: Any,
        pack: Pack,
        settings: Settings,
        protection: Protection,
        switches: Switches,
        controller: Balancer,
    ) -> None:
        self._bus = part(config, "can")(config)  # each `send` starts it if need be
        self._frames = part(config, "dialect")(config, pack, settings, protection)
        self._schedule = self._frames.schedule()
        self._grace = protection.grace = Grace(settings, protection.allowance)
        self._pack = pack
        self._protection = protection
        self._switches = switches
        self._controller = controller
        self._link = "starting"
        self._failed_rounds = {"no_ack": 0, "bus_off": 0, "no_controller": 0}
        self._turn = self._round_ms = 0
        self._is_sending = False

    def update(self, dt_ms: int) -> None:
        frames, protection = self._frames, self._protection
        protection.stopping = self._grace.ways_to_stop(protection.faults)
        before, frames.ways = frames.ways, self._switches.closed & (CHARGE | DISCHARGE) & ~protection.stopping
        self._round_ms += dt_ms
        if self._round_ms >= _ROUND_MS or before & ~frames.ways:
            self._turn = self._round_ms = 0
        try:
            if self._is_sending:
                self._check_last_frame()
            if self._turn < len(self._schedule):
                self._send_next()
        except OSError:
            self._set_link("no_controller")

    def stop(self) -> None:
        """Or the controller would send the last frame once the bus is back, whatever has happened since."""
        try:
            if self._is_sending:
                self._bus.withdraw()
        except OSError:
            pass

    def each_second(self) -> None:
        if self._pack.soc_ready and not self._protection.stale(self._pack):
            self._frames.voltage.each_second(self._pack, self._controller.state in ("balancing", "pausing"))

    def report(self) -> list[tuple[str, Any]]:
        """Its part of `status`."""
        frames = self._frames
        return [
            ("inverter_stage", frames.voltage.stage),
            ("inverter_mv", frames.charge_mv),
            ("can", self._link),
        ] + [("can_" + trouble, count) for trouble, count in sorted(self._failed_rounds.items())]

    def _send_next(self) -> None:
        identifier, make = self._schedule[self._turn]
        self._turn += 1
        data = make()
        if data:
            self._bus.send(identifier, data)
            self._is_sending = True

    def _check_last_frame(self) -> None:
        """One that has waited for a tick is withdrawn, so that old limits never go out late."""
        self._is_sending = False
        errors = self._bus.withdraw()
        if errors is None:
            self._set_link("ok")
        else:
            self._set_link("no_ack" if 0 <= errors - _PASSIVE_ERRORS < _ERROR_STEP else "bus_off")

    def _set_link(self, link: str) -> None:
        self._link = link
        self._grace.is_heard = link == "ok"
        if link == "ok":
            self._pack.warnings.pop("inverter_link", None)
        else:
            self._pack.warnings["inverter_link"] = link
            self._failed_rounds[link] += 1
            self._turn = len(self._schedule)  # the next round tries again
