"""Carries out the calls of `guest/stand_ins.py`, in a MicroPython process, on a simulated chip."""

import functools
import json
import os
from collections.abc import Callable
from typing import Any

from evencell.sim.mcu.base import Mcu
from evencell.sim.runtime import Seen, take_news

_PASSED_BACK = (
    ValueError,
    OSError,
    AttributeError,
    TypeError,
    NotImplementedError,
    KeyboardInterrupt,
    MemoryError,
)


class Server:
    """Object 0, to the guest. Its public methods are what the guest can call on it."""

    def __init__(self, mcu: Mcu, calls_fd: int, replies_fd: int) -> None:
        self.observed: list[Any] = list(Seen())
        self.ending: tuple[bool, str] | None = None
        self.open = mcu.open
        self._mcu = mcu
        self._calls_fd, self._replies_fd = calls_fd, replies_fd
        self._modules = mcu.modules()
        self._objects: list[Any] = [self]
        self._numbers: dict[int, int] = {}
        self._parse = functools.lru_cache(512)(self._parse_line)  # a loop repeats itself
        self._step = functools.lru_cache(512)(self._parse_call)

    def module_names(self) -> list[str]:
        return list(self._modules)

    def module(self, name: str) -> Any:
        return self._modules[name]

    def observe(self, *news: Any) -> None:
        take_news(self.observed, news)

    def sleep_ms(self, ms: int) -> int:
        """Returns for how many more microseconds a sleep is sure to last just as long as asked."""
        mcu = self._mcu
        self._modules["time"].sleep_ms(ms)
        if mcu.interrupt_character >= 0 or mcu.chassis.jitter_us:
            return 0
        return round(mcu.chassis.calm_until_us() - mcu.clock.now_us)

    def show(self, text: str) -> None:
        print(text, end="")

    def nothing(self) -> None:
        pass

    def ended(self, by_ctrl_c: bool, traceback: str) -> None:
        self.ending = (by_ctrl_c, traceback)

    def serve_one(self) -> bool:
        """Answer one message. Returns False once the guest has gone."""
        line = os.read(self._calls_fd, 65536)
        while not line.endswith(b"\n"):
            more = os.read(self._calls_fd, 65536)
            if not more:
                return False
            line += more
        try:
            wanted, steps = self._parse(line)
            results = [step() for step in steps][-wanted:]
            outcome = f"[{','.join([str(v) if type(v) is int else self._export(v) for v in results])}]"
        except _PASSED_BACK as error:
            kind = next(kind for kind in _PASSED_BACK if isinstance(error, kind))
            outcome = f'null,"{kind.__name__}",{json.dumps(error.args, default=str)}'
        reply = f"[{self._mcu.clock.now_us + self._mcu.ticks_offset_us},{outcome}]"
        os.write(self._replies_fd, f"{len(reply) + 6:6}{reply:122}".encode())
        return True

    def _parse_line(self, line: bytes) -> tuple[int, list[Callable[[], Any]]]:
        wanted, *calls = line.rstrip().split(b"\t")
        return int(wanted), [self._step(call) for call in calls]

    def _parse_call(self, text: bytes | str) -> Callable[[], Any]:
        number, method, args, *keywords = json.loads(text, object_hook=self._revive)
        if method == "?":
            return functools.partial(getattr, self._objects[number], args[0])
        step = functools.partial(getattr(self._objects[number], method), *args, **dict(*keywords))
        if args and isinstance(args[-1], bytearray):  # a buffer to fill and send back
            return lambda: (step(), args[-1])[1]
        return step

    def _revive(self, fields: dict[str, Any]) -> Any:
        if "b" in fields:
            return bytes.fromhex(fields["b"])
        if "o" in fields:
            return self._objects[fields["o"]]
        if "into" in fields:
            return bytearray(fields["into"])
        if "calls" in fields:
            return lambda _: [self._step(call)() for call in fields["calls"]]
        return fields

    def _export(self, value: Any) -> str:
        if value is None or value == ():
            return "null" if value is None else "[]"
        if isinstance(value, bytes | bytearray):
            return f'{{"b":"{value.hex()}"}}'
        if isinstance(value, bool | float | str | list | tuple):
            return json.dumps(value)
        if id(value) not in self._numbers:
            self._numbers[id(value)] = len(self._objects)
            self._objects.append(value)
        return f'{{"o":{self._numbers[id(value)]},"kind":"{type(value).__name__}"}}'
