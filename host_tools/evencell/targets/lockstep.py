"""Hardware in the loop: a real board runs the firmware's logic, and this computer its port layer.

The board's App calls a stand-in for bms.ports.board.Board (firmware/lockstep.py). Each call is carried out
here by the real Board on a simulated chip, so the plant still sees only pins.
"""

import ast
import functools
import json
from collections.abc import Callable, Iterator
from contextlib import suppress
from types import SimpleNamespace
from typing import Any

from evencell.config import paths
from evencell.config.configuration import Configuration
from evencell.config.loader import Firmware
from evencell.deploy.compiler import stripped
from evencell.errors import EvencellError, InputError
from evencell.link import client
from evencell.link.serialport import LinkError
from evencell.sim.mcu.base import Mcu
from evencell.sim.runtime import Runtime, Seen, take_news
from evencell.targets import lockstep_line
from evencell.targets.micropython import SHARED_GUEST, FirmwareCrash

_PASSED_BACK = (ValueError, OSError, AttributeError)
_BYTES_A_LINE = 128
_MOST_AHEAD = 32
_READ_ON_DEMAND = ("mains", "primary", "load")  # not read in every tick, and a spare read shifts the noise


def program() -> bytes:
    """What goes to the raw REPL. It is compiled in pieces, and a `const` would last for only one."""
    sources = stripped(SHARED_GUEST / "probe.py") + stripped(paths.FIRMWARE / "lockstep.py")
    return sources.replace(b"= const(", b"= (") + b"lockstep(news)\n"


def _statements(values: dict[str, Any]) -> Iterator[str]:
    """Short ones that set these names. Only the cell's model is long."""
    yield from (f"{name} = {value!a}" for name, value in (values | {"MODEL": ()}).items())
    for item in values["MODEL"]:
        if isinstance(item, bytes):
            yield "item = b''"
            yield from (
                f"item += {item[at : at + _BYTES_A_LINE]!a}" for at in range(0, len(item), _BYTES_A_LINE)
            )
        yield f"MODEL += ({'item' if isinstance(item, bytes) else ascii(item)},)"


@functools.lru_cache(maxsize=1024)
def _parse(call: str) -> tuple[int, tuple[Any, ...]]:
    handle, _, text = call.partition(" ")
    args = ast.literal_eval(text)
    return int(handle), args if isinstance(args, tuple) else (args,)


class Lockstep(Runtime):
    def __init__(self, port: str, configuration: Configuration) -> None:
        if configuration.profile.parts:
            raise InputError(
                f"lockstep has no Tesla modules, INA228 or CAN, and {configuration.profile.name} needs one."
                " Use --target micropython, or `evencell board --emulate`"
            )
        self.name = port
        # The real board's heap need not be the scenario's. Any heap can go at a small one's pace.
        self._values = values = configuration.values()
        values["PARTS"] = {job: part for job, part in values["PARTS"].items() if job != "pace"}
        self._seen = list(Seen())
        self._booted = False
        self._handles: list[Any] = []
        self._inputs: set[int] = set()  # handles that a read does not change
        self._followers: dict[tuple[int, ...], list[int]] = {}  # the reads that came after each request
        self._following: list[int] = []
        if not lockstep_line.is_simulated(port):
            self._spare_a_working_pack()
        self.line = lockstep_line.Line(port)
        try:
            self.line.upload(program())
            self._greet(*_parse(self.line.request())[1])
        except BaseException:
            self.line.close()
            raise

    def boot(self, mcu: Mcu) -> None:
        config = SimpleNamespace(**self._values)
        firmware = Firmware({**mcu.modules(), "config": config}, open=mcu.open)
        firmware.run("boot.py")
        board = firmware.load("bms.ports.board").Board(config)
        self._adapt(board)
        self._on_traceback = mcu.chassis.on_traceback
        self._handles, self._inputs, self._followers = [self._attribute, self._report, board], set(), {}
        self._seen = list(Seen())
        if self._booted:
            self.line.answer('"restart"')
        else:
            self._booted = True
            self._send_config()
        while True:
            calls = [_parse(call) for call in self.line.request().split("\t")]
            try:
                result = self._export([self._handles[handle](*args) for handle, args in calls][-1])
                reply = [board.clock.ticks_ms(), board.clock.ticks_us(), result, self._read_ahead(calls)]
            except _PASSED_BACK as error:
                reply = [next(kind for kind in _PASSED_BACK if isinstance(error, kind)).__name__, error.args]
            self.line.answer(json.dumps(reply, separators=(",", ":")))

    def _send_config(self) -> None:
        """A statement for each request, because a small heap has no gap for the whole."""
        for line in _statements(self._values):
            self.line.answer(json.dumps([0, 0, line, []]))
            self.line.request()
        self.line.answer(json.dumps([0, 0, "", []]))

    def probe(self) -> list[Any]:
        return self._seen

    def close(self) -> None:
        self.line.close()

    def _spare_a_working_pack(self) -> None:
        """Stopping the firmware opens the pack's switches, so first ask it whether it has a pack."""
        with suppress(LinkError), client.connect(self.name) as board:
            if board.status()["monitor"] == "ok":
                self._greet("monitor", None)

    def _greet(self, kind: str, flashed: Any) -> None:
        if kind == "monitor":
            raise EvencellError(
                f"{self.name}: this board sees a battery monitor. A simulation would leave its pack"
                " unprotected; use a bare board"
            )
        version, profile, holds = flashed  # its controller, and its parts' jobs
        wanted = self._values
        advice = f"Flash it with {wanted['PROFILE']} first (`evencell flash`)"
        if wanted["CONTROLLER"] not in holds:
            raise InputError(f"{self.name} is flashed with {profile}, which lacks this controller. {advice}")
        if version != wanted["VERSION"]:
            raise InputError(f"{self.name} has evencell {version}, and this is {wanted['VERSION']}. {advice}")
        for job in wanted["PARTS"]:
            if job not in holds:
                raise InputError(
                    f"{self.name} is flashed with {profile}, which lacks the {job} part. {advice}"
                )

    def _adapt(self, board: Any) -> None:
        """A buffer cannot be filled from here, and the board has to know which reads it may ask for early."""

        def exchange(sent: str) -> str:
            reply = bytearray(len(sent) // 2)
            board.spi.write_readinto(bytes.fromhex(sent), reply)
            return reply.hex()

        def note_input(make: Callable[[str], Any], role: str) -> Any:
            if role not in _READ_ON_DEMAND:
                self._inputs.add(len(self._handles))
            return make(role)

        board.spi.exchange = exchange
        board.feed = lambda: None  # until the watchdog is armed
        board.input = functools.partial(note_input, board.input)
        board.analog = functools.partial(note_input, board.analog)

    def _attribute(self, handle: int, name: str) -> Any:
        """A method is looked up at each call, since Board replaces `feed`."""
        owner = self._handles[handle]
        value = getattr(owner, name)
        return (lambda *args: getattr(owner, name)(*args)) if callable(value) else value

    def _report(self, kind: str, value: Any) -> None:
        if kind == "crash":
            raise FirmwareCrash(value)
        if kind == "traceback":
            self._on_traceback(value)
        else:
            take_news(self._seen, value)

    def _export(self, value: Any) -> Any:
        if value is None or isinstance(value, int | float | str):
            return value
        if isinstance(value, bytes | bytearray):
            return {"b": value.hex()}
        if isinstance(value, list | tuple):
            return [self._export(item) for item in value]
        self._handles.append(value)
        return {"o": len(self._handles) - 1}

    def _read_ahead(self, calls: list[tuple[int, Any]]) -> list[int]:
        """The inputs that were read straight after the last such request, as a stack of value and handle."""
        last = calls[-1][0]
        if len(calls) == 1 and last in self._inputs:
            if len(self._following) < _MOST_AHEAD:
                self._following.append(last)
            return []
        self._following = self._followers.setdefault(tuple(handle for handle, _ in calls), [])
        return [part for handle in self._following for part in (handle, self._handles[handle]())][::-1]
