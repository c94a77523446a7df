"""Inside MicroPython: stand-ins for the hardware modules that forward every call to the simulator.

A message is a line of JSON: a list of calls, [object, attribute, arguments, keywords]. The reply is
[microseconds, value] or [microseconds, None, exception, its arguments], for the last call. Calls that
return nothing wait for the next one that does. In JSON, {"o": n} is a simulator's object, {"b": hex} bytes.
"""

import builtins
import json
import sys

import micropython
from pio_assembler import asm_pio
from probe import probe

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_TICKS = 1 << 30
_POSTED = ("init", "feed", "put", "exec", "active", "register", "kbd_intr", "deinit", "__setitem__")


class Link:
    def __init__(self, replies: "Any", calls: "Any") -> None:
        self.now_us = 0
        self.waiting: list[Any] = []
        self._replies, self._calls = replies, calls
        self._objects: dict[int, Remote] = {}
        self._buffer = bytearray(4096)

    def call(self, *call: "Any") -> "Any":
        self.waiting.append(call)
        self._calls.write(json.dumps(self.waiting) + "\n")
        self.waiting.clear()
        reply = json.loads(self._replies.read(int(self._replies.read(6))))
        self.now_us = reply[0]
        if len(reply) > 2:
            raise getattr(builtins, reply[2])(*reply[3])
        value = reply[1]
        if not isinstance(value, dict):
            return value
        if "b" in value:
            return bytes.fromhex(value["b"])
        if value["o"] not in self._objects:
            self._objects[value["o"]] = _KINDS.get(value["kind"], Remote)(self, value["o"])
        return self._objects[value["o"]]

    def encode(self, value: "Any") -> "Any":
        if isinstance(value, Remote):
            return {"o": value.number}
        if isinstance(value, (bytes, bytearray)):
            return {"b": value.hex()}
        if callable(value):  # a timer's callback: the simulator repeats the calls that it makes
            before = len(self.waiting)
            value(None)
            return {"calls": self.waiting[before:]}
        return value


class Remote:
    def __init__(self, link: Link, number: int, method: str = "__call__") -> None:
        self.link, self.number, self._method = link, number, method

    def __getattr__(self, name: str) -> "Any":
        found = self.link.call(self.number, "?", [name])
        if name in _POSTED:
            found = Remote(self.link, self.number, name)
        setattr(self, name, found)
        return found

    def __call__(self, *args: "Any", **keywords: "Any") -> "Any":
        link = self.link
        call = [self.number, self._method, [link.encode(arg) for arg in args] if args else args]
        if keywords:
            call.append({key: link.encode(value) for key, value in keywords.items()})
        return link.waiting.append(call) if self._method != "__call__" else link.call(*call)

    def __getitem__(self, address: int) -> int:
        return self.link.call(self.number, "__getitem__", [address])

    def __setitem__(self, address: int, value: int) -> None:
        self.link.waiting.append((self.number, "__setitem__", [address, value]))


class _Pin(Remote):
    def __call__(self, *level: "Any") -> "Any":
        if level:
            return self.link.waiting.append((self.number, "__call__", level))
        return self.link.call(self.number, "__call__", level)


class _Spi(Remote):
    def write(self, data: bytes) -> None:
        self.link.waiting.append((self.number, "write", [{"b": data.hex()}]))

    def write_readinto(self, data: bytes, reply: bytearray) -> None:
        reply[:] = self.link.call(self.number, "write_readinto", [{"b": data.hex()}, {"into": len(reply)}])


class _Console(Remote):
    def readinto(self, buffer: bytearray) -> int:
        buffer[:] = self.link.call(self.number, "readinto", [{"into": len(buffer)}])
        return len(buffer)

    def write(self, data: bytes, start: int = 0, most: int = _TICKS) -> int:
        piece = data[start : start + most]
        self.link.waiting.append((self.number, "write", [{"b": piece.hex()}]))
        return len(piece)


class _File(Remote):
    def __enter__(self) -> "_File":
        return self

    def __exit__(self, *_: object) -> None:
        pass


_KINDS = {"Pin": _Pin, "Spi": _Spi, "Console": _Console, "File": _File}


class _Time:
    """Ticks are worked out here, from the time in the last reply."""

    def __init__(self, link: Link, module: Remote, main: "dict[str, Any]") -> None:
        self._link, self._module, self._main = link, module, main

    def _now_us(self) -> int:
        if self._link.waiting:
            self._link.call(0, "nothing", ())
        return self._link.now_us

    def ticks_ms(self) -> int:
        return self._now_us() // 1000 % _TICKS

    def ticks_us(self) -> int:
        return self._now_us() % _TICKS

    def ticks_add(self, ticks: int, delta: int) -> int:
        return (ticks + delta) % _TICKS

    def ticks_diff(self, later: int, earlier: int) -> int:
        return (later - earlier + _TICKS // 2) % _TICKS - _TICKS // 2

    def sleep_us(self, us: int) -> None:
        self._link.waiting.append((self._module.number, "sleep_us", [us]))

    def sleep_ms(self, ms: int) -> None:
        if "app" in self._main:
            self._link.waiting.append((0, "observe", probe(self._main["app"])))
        self._link.call(self._module.number, "sleep_ms", [ms])

    def sleep(self, seconds: float) -> None:
        self.sleep_ms(int(seconds * 1000))


class _Overlay:
    """A built-in module with some names replaced."""

    def __init__(self, module: "Any", **names: "Any") -> None:
        self._module = module
        for name, value in names.items():
            setattr(self, name, value)

    def __getattr__(self, name: str) -> "Any":
        return getattr(self._module, name)


def install(link: Link, main: "dict[str, Any]") -> "dict[str, Any]":
    """Put the stand-ins where `import` finds them. Returns all of the simulator's modules."""
    root = Remote(link, 0)
    modules = {name: root.module(name) for name in root.module_names()}
    for name in "machine", "select", "pyb", "uctypes":
        if name in modules:
            sys.modules[name] = modules[name]
    overlays: dict[str, Any] = {
        "time": _Time(link, modules["time"], main),
        "micropython": _Overlay(micropython, kbd_intr=modules["micropython"].kbd_intr),
        "os": _Overlay(__import__("os"), sync=lambda: None),
        "sys": _Overlay(sys, stdin=modules["sys"].stdin, stdout=modules["sys"].stdout),
    }
    if "rp2" in modules:
        overlays["rp2"] = _Overlay(modules["rp2"], asm_pio=asm_pio)
    sys.modules.update(overlays)
    return modules
