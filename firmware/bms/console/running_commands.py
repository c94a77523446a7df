"""The commands for faults, storing, telemetry and restarting. Loaded only while one of them runs."""

from micropython import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Iterator
    from typing import Any

    from bms.console.commands import Console
    from bms.console.terminal import Pieces
    from bms.storage.store import Outcome, Store

_TICK_MS = const(100)
_LONGEST_PERIOD_S = const(3600)
_LOG_KEYS = const(("boot", "uptime_s", "name", "detail"))


def _refuse_hazard(store: Store) -> None:
    hazard = store.hazard()
    if hazard:
        raise ValueError(hazard + "; try again")


def _written(console: Console, outcome: Outcome, reply: Pieces) -> Pieces:
    """The reply, once the write has ended."""
    while not outcome:
        hazard = console.store.hazard()
        if hazard:
            raise ValueError(hazard + "; the rest is written as soon as that is safe")
        yield None
    if outcome[0]:
        raise ValueError(outcome[0])
    yield from reply


def do_save(console: Console) -> Pieces:
    _refuse_hazard(console.store)
    return _written(console, console.store.begin_saving_settings(), console.reply([]))


def do_clear(console: Console) -> Pieces:
    store = console.store
    _refuse_hazard(store)
    latches = len(store.latched)
    console.protection.clear()
    kept = [fault for fault in console.protection.active() if fault.present]
    lines = ("not released: %s: its cause is still there (%s)\r\n" % (f.name, f.detail) for f in kept)
    reply = console.reply([], lines, [("not_released", _described(kept))])
    if not store.log and len(store.latched) == latches:
        return reply
    store.log.clear()
    return _written(console, store.begin_saving_state(), reply)


def _described(faults: list[Any]) -> Iterator[list[Any]]:
    return ([{"name": f.name, "detail": f.detail, "latched": f.latched}] for f in faults)


def do_faults(console: Console) -> Pieces:
    faults, log = console.protection.active(), tuple(console.store.log)
    entries = ([dict(zip(_LOG_KEYS, entry))] for entry in log)
    return console.reply([], _faults_text(faults, log), (("active", _described(faults)), ("log", entries)))


def _faults_text(faults: list[Any], log: tuple[list[Any], ...]) -> Iterator[str]:
    for fault in faults:
        yield "active: %s: %s%s\r\n" % (fault.name, fault.detail, " (latched)" if fault.latched else "")
    if not faults:
        yield "active: none\r\n"
    for entry in log:
        yield "boot %d at %d s: %s: %s\r\n" % tuple(entry)


def do_stream(console: Console, period: str) -> Pieces:
    period = {"on": "1", "off": "0"}.get(period, period)
    if not period.isdigit() or int(period, 10) > _LONGEST_PERIOD_S:
        raise ValueError("usage: stream on|off|SECONDS, up to 3600")
    console.period_s = int(period, 10)
    console.stream_json, console.stream_text = console.as_json, None
    return console.reply([("period_s", console.period_s)])


def do_reset(console: Console) -> Pieces:
    """The console restarts the board once it has sent this reply."""
    return console.reply([])


def do_stop(console: Console) -> Pieces:
    """The console stops the firmware once it has sent this reply."""
    grace, allowance = console.protection.grace, console.protection.allowance
    if grace:
        grace.is_ending = True
        for _ in range(console.settings.inverter_wait_ms // _TICK_MS):
            yield None
            if not grace.is_heard or abs(console.pack.current_ma) <= allowance.unsure_ma:
                break
    yield from console.reply([])
