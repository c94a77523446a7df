"""The simulator's end of `guest/remote.py`: carries out a MicroPython process's calls on a simulated chip."""

import json
import os
from typing import Any

from evencell.sim.mcu.base import Mcu

_PASSED_BACK = (ValueError, OSError, AttributeError, TypeError, NotImplementedError, KeyboardInterrupt)


class Server:
    """Object 0, to the guest. Its public methods are what the guest can call on it."""

    def __init__(self, mcu: Mcu, calls_fd: int, replies_fd: int) -> None:
        self.observed: list[Any] = [None, []]
        self.ending: tuple[bool, str] | None = None
        self.open = mcu.open
        self._mcu = mcu
        self._calls_fd, self._replies_fd = calls_fd, replies_fd
        self._modules = mcu.modules()
        self._objects: list[Any] = [self]
        self._numbers: dict[int, int] = {}
        self._into: bytearray | None = None
        self._decode = json.JSONDecoder(object_hook=self._revive).decode

    def module_names(self) -> list[str]:
        return list(self._modules)

    def module(self, name: str) -> Any:
        return self._modules[name]

    def observe(self, *probed: Any) -> None:
        self.observed = list(probed)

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
        self._into = None
        try:
            value = self._call_all(self._decode(line.decode()))
            if self._into is not None:
                value = self._into
            outcome = str(value) if type(value) is int else json.dumps(value, default=self._export)
        except _PASSED_BACK as error:
            kind = next(kind for kind in _PASSED_BACK if isinstance(error, kind))
            outcome = f'null,"{kind.__name__}",{json.dumps(error.args, default=str)}'
        reply = f"[{self._mcu.clock.now_us + self._mcu.ticks_offset_us},{outcome}]"
        os.write(self._replies_fd, b"%6d%b" % (len(reply), reply.encode()))
        return True

    def _call_all(self, calls: list[list[Any]]) -> Any:
        value, objects = None, self._objects
        for call in calls:
            if call[1] == "?":
                value = getattr(objects[call[0]], call[2][0])
            elif len(call) == 3:
                value = getattr(objects[call[0]], call[1])(*call[2])
            else:
                value = getattr(objects[call[0]], call[1])(*call[2], **call[3])
        return value

    def _revive(self, fields: dict[str, Any]) -> Any:
        if "b" in fields:
            return bytes.fromhex(fields["b"])
        if "o" in fields:
            return self._objects[fields["o"]]
        if "into" in fields:  # a buffer to fill and send back
            self._into = bytearray(fields["into"])
            return self._into
        if "calls" in fields:
            return lambda _: self._call_all(fields["calls"])
        return fields

    def _export(self, value: Any) -> dict[str, Any]:
        if isinstance(value, bytes | bytearray):
            return {"b": value.hex()}
        if id(value) not in self._numbers:
            self._numbers[id(value)] = len(self._objects)
            self._objects.append(value)
        return {"o": self._numbers[id(value)], "kind": type(value).__name__}
