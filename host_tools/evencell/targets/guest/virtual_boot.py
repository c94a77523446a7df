"""Inside MicroPython: what a board does between a reset and its REPL.

The console is the interpreter's own standard I/O. The simulated chip is behind two more pipes.
"""

import json
import sys

import stand_ins
import virtual_flash

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_MOST_WAITING = 64


class _Waiting(list):
    link: "_Link"

    def append(self, text: str) -> None:
        super().append(text)
        link = self.link
        if not link.busy and (link.at_repl or len(self) > _MOST_WAITING):
            link.call(0, "nothing", ())


class _Link(stand_ins.Link):
    """Time passes unasked here. And no call waits at the REPL, where another may never follow it."""

    def __init__(self, replies: "Any", calls: "Any") -> None:
        super().__init__(replies, calls)
        self.at_repl = self.busy = False
        self.waiting = _Waiting()
        self.waiting.link = self

    def ask(self, text: str) -> "Any":
        return self._undisturbed(super().ask, text)

    def look(self, text: str) -> "Any":
        return self.ask(text) if self.at_repl else super().look(text)

    def encode(self, value: "Any") -> "Any":
        return self._undisturbed(super().encode, value)

    def _undisturbed(self, method: "Any", argument: "Any") -> "Any":
        before, self.busy = self.busy, True
        try:
            return method(argument)
        finally:
            self.busy, self.behind = before, True


class _Implementation:
    def __init__(self, machine: str) -> None:
        self._machine = machine

    def __getattr__(self, name: str) -> "Any":
        return getattr(sys.implementation, name)


def _install(link: _Link, platform: str, machine: str) -> None:
    modules = stand_ins.install(link, {})
    del sys.modules["select"]
    system: Any = sys.modules["sys"]
    system.stdin, system.stdout, system.platform = sys.stdin, sys.stdout, platform
    system.implementation = _Implementation(machine)
    modules["machine"].soft_reset = sys.exit
    overlay: Any = sys.modules["micropython"]
    overlay.kbd_intr = lambda code: link.call(0, "kbd_intr", [code])


def _flashed_config() -> "str | None":
    try:
        values = __import__("config").__dict__
        return json.dumps(
            {name: value for name, value in values.items() if name.isupper() and name != "MODEL"}
        )
    except Exception:
        return None
    finally:
        sys.modules.pop("config", None)


def _run(script: str, main: "dict[str, Any]") -> None:
    try:
        with open(script) as file:
            source = file.read()
    except OSError:
        return
    exec(compile(source, script, "exec"), main)


def start(main: "dict[str, Any]", replies: int, calls: int) -> None:
    link = _Link(open(replies, "rb"), open(calls, "wb"))  # noqa: SIM115
    platform, machine, scripts, flash = link.call(0, "describe", ())
    _install(link, platform, machine)
    virtual_flash.mount(*flash)
    sys.path[:] = ["", ".frozen", flash[2].rstrip("/") + "/lib"]
    link.call(0, "booting", [_flashed_config()])
    try:
        for script in scripts:
            _run(script, main)
    except SystemExit:
        link.call(0, "soft_reset", ())
    except BaseException as error:
        sys.print_exception(error)
    link.call(0, "entering_repl", ())
    link.at_repl = True
