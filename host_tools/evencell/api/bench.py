"""A simulated pack with the firmware running on it, for tests that read as stories."""

import json
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from evencell.config.rule import PRINTED
from evencell.errors import InputError
from evencell.link.client import CommandError
from evencell.sim.controls import Controls
from evencell.sim.scenario import Source, load_scenario
from evencell.sim.simulation import Simulation
from evencell.targets.choice import Target, runtime_for

_T = TypeVar("_T")
_REPLY_S = 20
_TICK_S = 0.1


class Bench(Simulation, Controls):
    """Time moves only when a method says so. Use it in a `with` block.

    The arguments are those of `simulate`. A bench starts at the scenario's time 0, with the board powered up.
    The scenario's events happen as their times come; its duration is no limit.
    """

    def __init__(
        self,
        scenario: Source = "half-bridge-4s",
        changes: Mapping[str, Any] | None = None,
        *,
        target: Target = "cpython",
        board: str | None = None,
    ) -> None:
        super().__init__(load_scenario(scenario, changes), runtime_for(target), board)
        try:
            self.run_to(0)
        except BaseException:
            self.close()
            raise

    def _reach(self, action: Callable[[Simulation], _T]) -> _T:
        return action(self)

    def _pass(self, seconds: float) -> None:
        self.run_to(self.time_s + seconds)

    def type(self, data: str | bytes) -> None:
        """Put these characters on the console's line, without waiting."""
        if not isinstance(data, str | bytes | bytearray):
            raise InputError(f"type: give text or bytes, not {data!r}")
        self.chassis.serial.received.extend(data.encode() if isinstance(data, str) else data)

    def read(self) -> str:
        """What the board has sent since the last read."""
        return self.chassis.serial.take().decode(errors="replace")

    def console(self, line: str) -> str:
        """Type a command, and run until it is answered. Returns the reply, up to `ok` or `error: ...`."""
        __tracebackhide__ = True
        if not isinstance(line, str) or not line.strip() or "\r" in line or "\n" in line:
            raise InputError(f"console: give one command on one line, not {line!r}")
        self.read()
        self.type(line + "\r")
        heard, began_s = "", self.time_s
        while self.time_s - began_s < _REPLY_S:
            self.run(_TICK_S)
            heard += self.read()
            # Without the echo, and what is not yet a whole line.
            reply = [text for text in heard.split("\r\n")[:-1] if not text.startswith(PRINTED)][1:]
            for end, text in enumerate(reply, 1):
                if text == "ok" or text.startswith("error: "):
                    return "\n".join(reply[:end])
        raise AssertionError(f"no reply to '{line}' within {_REPLY_S} s; the board sent {heard[-200:]!r}")

    def ask(self, line: str) -> dict[str, Any]:
        """A command's reply as a dictionary. Raises `CommandError` if the board refuses the command."""
        *lines, last = self.console(f"json {line}").split("\n")
        if last != "ok":
            raise CommandError(last.removeprefix("error: "), lines)
        return json.loads(lines[-1])

    @property
    def faults(self) -> list[str]:
        """The names of the firmware's active faults. Asking takes a few ticks."""
        return self.ask("status")["faults"]

    @property
    def log(self) -> list[tuple[str, str]]:
        """The name and detail of each entry in the firmware's fault log. Asking takes a few ticks."""
        return [(entry["name"], entry["detail"]) for entry in self.ask("faults")["log"]]
