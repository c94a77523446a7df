"""The console's commands. Each acts at once, and returns its reply as data and as lines of text."""

import json

from micropython import const

from bms.console import reports
from bms.console.terminal import Terminal

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Iterable, Iterator
    from typing import Any

    from bms.app import App

    Reply = tuple[dict[str, Any], Iterable[str]]

_COMMANDS = (
    # name, fewest and most arguments, their form, help
    ("help", 0, 0, "", "this list; put json before any command"),
    ("status", 0, 0, "", "the pack and the firmware"),
    ("cells", 0, 0, "", "each cell"),
    ("get", 0, 1, "[KEY]", "show settings"),
    ("set", 2, 60, "KEY VALUE ...", "change settings"),
    ("save", 0, 0, "", "keep the settings"),
    ("balance", 0, 1, "auto|off", "allow balancing"),
    ("charge", 0, 1, "auto|off|status", "allow the built-in charger"),
    ("calibrate", 1, 1, "MA", "give the true current: 0, then a load"),
    ("faults", 0, 0, "", "active faults and the log"),
    ("clear", 0, 0, "", "undo latches, empty the log"),
    ("stream", 1, 1, "on|off|SECONDS", "send telemetry"),
    ("reset", 0, 0, "", "restart"),
)


def _integer(word: str) -> int:
    digits = word[1:] if word[0] in "+-" else word
    if not digits.isdigit() or len(digits) > 9:
        raise ValueError("'%s' is not a whole number of up to 9 digits" % word)
    return int(word, 10)


def _json(kind: str, data: dict[str, Any]) -> str:
    data["type"] = kind
    return json.dumps(data, separators=(",", ":"))


def _then(lines: Iterable[str], last: str) -> Iterator[str]:
    yield from lines
    yield last


class Console:
    def __init__(self, app: App) -> None:
        self.terminal = Terminal(app.board, self._execute)
        self._reset_by_s: int | None = None
        self._app = app
        self._as_json = self._stream_json = False
        self._period_s = self._sequence = 0

    def reset_is_due(self) -> bool:
        """Once the reply to `reset` has left, or the host has had its chance to read it."""
        by_s = self._reset_by_s
        return by_s is not None and (not self.terminal.busy() or self._app.store.uptime_s >= by_s)

    def each_second(self) -> None:
        if not self._period_s or self._app.store.uptime_s % self._period_s:
            return
        self._sequence += 1
        if self.terminal.busy():
            self.terminal.dropped += 1
            return
        data = dict(reports.status(self._app))
        data.update(reports.cells(self._app))
        data["seq"] = self._sequence
        self.terminal.announce(
            _json("telemetry", data) if self._stream_json else reports.telemetry_text(data)
        )

    def _execute(self, line: str) -> Iterator[str]:
        words = line.lower().split()
        self._as_json = "json" in (words[0], words[-1])
        if self._as_json:
            words.remove("json")
        name = words.pop(0) if words else "json"
        try:
            for command, fewest, most, form, _ in _COMMANDS:
                if command == name:
                    if not fewest <= len(words) <= most:
                        raise ValueError(("usage: %s %s" % (name, form)).strip())
                    data, lines = getattr(self, "_" + name)(*words)
                    return _then([_json(name, data)] if self._as_json else lines, "ok")
            raise ValueError("unknown command '%s'; try help" % name)
        except ValueError as error:
            return _then((), "error: %s" % error)
        except OSError as error:
            return _then((), "error: cannot write to flash: %s" % error)

    def _help(self) -> Reply:
        commands = [((row[0] + " " + row[3]).strip(), row[4]) for row in _COMMANDS]
        return {"commands": dict(commands)}, ("%-24s%s" % command for command in commands)

    def _status(self) -> Reply:
        pairs = reports.status(self._app)
        return dict(pairs), reports.pairs_text(pairs)

    def _cells(self) -> Reply:
        data = reports.cells(self._app)
        data["soc_sigma"] = list(self._app.pack.soc_sigma) if data["soc"] else None
        return data, reports.cells_text(data)

    def _get(self, *names: str) -> Reply:
        settings = self._app.settings
        for name in names:
            settings.describe(name)
        wanted = names or [row[0] for row in settings.rows]
        values = {name: getattr(settings, name) for name in wanted}
        lines = (
            "%s = %d  (%d to %d; %s)" % ((name, values[name]) + settings.describe(name)) for name in wanted
        )
        return {"settings": values}, lines

    def _set(self, *words: str) -> Reply:
        if len(words) & 1:
            raise ValueError("'%s' has no value" % words[-1])
        return self._change({words[i]: _integer(words[i + 1]) for i in range(0, len(words), 2)})

    def _change(self, values: dict[str, int]) -> Reply:
        fitted = values.get("thermistors", 3)
        dropped = self._app.settings.thermistors & ~fitted if 1 <= fitted <= 3 else 0
        if dropped and not (self._app.pack.fresh and self._app.sensors.reads_open(dropped - 1)):
            raise ValueError("TS%d stays in use unless it reads open on every monitor" % dropped)
        self._app.store.change(values)
        return self._get(*values)

    def _may_stall(self) -> None:
        if self._app.protection.delay_is_running():
            raise ValueError("a fault is about to trip; try again")

    def _save(self) -> Reply:
        self._may_stall()
        self._app.store.save_settings()
        return {}, ()

    def _mode(self, name: str, mode: str) -> Reply:
        if mode not in ("auto", "off", "status"):
            raise ValueError("usage: %s auto|off" % name)
        if mode != "status":
            return self._change({name + "_auto": int(mode == "auto")})
        data = self._app.controller.report()
        return data, reports.pairs_text(sorted(data.items()))

    def _balance(self, mode: str = "status") -> Reply:
        return self._mode("balance", mode)

    def _charge(self, mode: str = "status") -> Reply:
        if not hasattr(self._app.settings, "charge_auto"):
            raise ValueError("this profile has no charger")
        return self._mode("charge", mode)

    def _calibrate(self, true_ma: str) -> Reply:
        return self._change(self._app.sensors.current.calibration(_integer(true_ma), self._app.settings))

    def _faults(self) -> Reply:
        active = [
            {"name": f.name, "detail": f.detail, "latched": f.latched} for f in self._app.protection.active()
        ]
        log = [dict(zip(("boot", "uptime_s", "name", "detail"), entry)) for entry in self._app.store.log]
        data = {"active": active, "log": log}
        return data, reports.faults_text(data)

    def _clear(self) -> Reply:
        store = self._app.store
        self._may_stall()
        latches = len(store.latched)
        self._app.protection.clear()
        if store.log or len(store.latched) < latches:
            store.log.clear()
            store.save_state()
        return {}, ()

    def _stream(self, period: str) -> Reply:
        period = {"on": "1", "off": "0"}.get(period, period)
        if not period.isdigit() or _integer(period) > 3600:
            raise ValueError("usage: stream on|off|SECONDS, up to 3600")
        self._period_s = _integer(period)
        self._stream_json = self._as_json
        return {"period_s": self._period_s}, ()

    def _reset(self) -> Reply:
        self._reset_by_s = self._app.store.uptime_s + 3
        return {}, ()
