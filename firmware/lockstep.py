"""Runs the flashed firmware against a plant on the host. `evencell sim --target PORT` uploads it to RAM.

App gets a stand-in for Board, whose calls go up the serial line. Each line is `CRC SEQUENCE BODY`. A request
is calls, `HANDLE ARGUMENTS`, separated by tabs. Its reply is JSON: [ticks_ms, ticks_us, the last call's
result, reads made ahead], or [exception, its arguments], or "restart" or "quit".
"""

import gc
import io
import json
import select
import sys
from binascii import crc32

import machine
from micropython import const

from bms.app import App
from bms.ports.board import Board
from bms.sensing.link import Link

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable, Iterable
    from typing import Any


_TRIES = const(20)
_RETRY_MS = const(1000)
_WATCHDOG_MS = const(8000)  # ends the wait for the rest of a line, if the host has gone
_TICKS = const(0x3FFFFFFF)
_ERRORS = {"ValueError": ValueError, "OSError": OSError, "AttributeError": AttributeError}

# The handles that the host starts with.
_ATTRIBUTE = const(0)
_REPORT = const(1)
_BOARD = const(2)


class _Restart(BaseException):
    """The simulated chip was reset."""


class _Quit(BaseException):
    pass


class _Line:
    def __init__(self, feed: Callable[[], None]) -> None:
        self.ms = self.us = 0
        self.behind = False  # a waiting call takes time
        self.ending: Any = None  # raised again by every call, as the firmware unwinds
        self.waiting: list[str] = []  # calls that return nothing go with the next one that does
        self._ahead: list[int] = []  # handle, value, ...
        self._sequence = 0
        self._feed = feed
        self._poll = select.poll()
        self._poll.register(sys.stdin, select.POLLIN)
        self._input: Any = sys.stdin.buffer
        self._output: Any = sys.stdout.buffer

    def call(self, handle: int, *args: Any) -> Any:
        plain = tuple([tuple(arg) if isinstance(arg, tuple) else arg for arg in args])  # a Wave has names
        return self._revive(self.ask("%d %r" % (handle, plain)))

    def look(self, handle: int) -> int:
        """Read an input, which the host may have read ahead."""
        ahead = self._ahead
        if ahead and ahead[-1] == handle and not self.waiting:
            ahead.pop()
            return ahead.pop()
        return self.ask("%d ()" % handle)

    def ask(self, call: str) -> Any:
        self.waiting.append(call)
        body = "\t".join(self.waiting)
        self.waiting.clear()
        if not self.ending:
            reply = self._exchange(body)
            if isinstance(reply, str):
                self.ending = _Restart if reply == "restart" else _Quit
            elif len(reply) == 2:
                raise _ERRORS[reply[0]](*reply[1])
            else:
                self.ms, self.us, result, self._ahead = reply
                self.behind = False
                return result
        raise self.ending

    def send(self, body: str) -> None:
        data = ("%d %s" % (self._sequence, body)).encode()
        self._output.write(("%05d " % (crc32(data) & 0xFFFF)).encode() + data + b"\n")

    def _exchange(self, body: str) -> Any:
        self._sequence = self._sequence % 9999 + 1
        for _ in range(_TRIES):
            self._feed()
            self.send(body)
            while self._poll.poll(_RETRY_MS):
                line = self._input.readline()
                if len(line) == 1:  # the host ends a line that it fears was cut short
                    continue
                try:
                    check, sequence, reply = line.decode().split(" ", 2)
                    if int(check, 10) != crc32(line[6:-1]) & 0xFFFF:
                        break
                except ValueError:
                    break
                if int(sequence) in (0, self._sequence):  # any other answers a repeat of an earlier request
                    return json.loads(reply)
        return "quit"

    def _revive(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self._revive(item) for item in value]
        if isinstance(value, dict):
            return bytes.fromhex(value["b"]) if "b" in value else _Remote(self, value["o"])
        return value


class _Remote:
    """An object or a function on the host."""

    def __init__(self, line: _Line, handle: int) -> None:
        self.line, self.handle = line, handle

    def __getattr__(self, name: str) -> Any:
        value = self.line.call(_ATTRIBUTE, self.handle, name)
        setattr(self, name, value)
        return value

    def __call__(self, *args: Any) -> Any:
        return self.line.call(self.handle, *args)


def _posted(function: _Remote) -> Callable[..., None]:
    waiting, form = function.line.waiting, "%d (%%s)" % function.handle
    return lambda argument="": waiting.append(form % argument)


def _reader(function: _Remote) -> Callable[[], int]:
    look, handle = function.line.look, function.handle
    return lambda: look(handle)


class _Spi:
    def __init__(self, spi: _Remote) -> None:
        self._line, self._write, self._exchange = spi.line, _posted(spi.write), spi.exchange.handle

    def write(self, data: bytearray) -> None:
        self._line.behind = True
        self._write(repr(bytes(data)))

    def write_readinto(self, data: bytearray, reply: bytearray) -> None:
        call = '%d "%s"' % (self._exchange, data.hex())
        reply[:] = bytes.fromhex(self._line.ask(call))


class _Clock:
    """The time is that of the last reply."""

    def __init__(self, clock: _Remote, before_sleep: Callable[[], None]) -> None:
        self._line, self._before_sleep = clock.line, before_sleep
        self._sleep_us, self._sleep_ms = _posted(clock.sleep_us), clock.sleep_ms
        self._catch_up = clock.ticks_ms

    def ticks_ms(self) -> int:
        if self._line.behind:
            self._catch_up()
        return self._line.ms

    def ticks_us(self) -> int:
        self.ticks_ms()
        return self._line.us

    def ticks_add(self, ticks: int, delta: int) -> int:
        return (ticks + delta) & _TICKS

    def ticks_diff(self, later: int, earlier: int) -> int:
        difference = (later - earlier) & _TICKS
        return difference - _TICKS - 1 if difference > _TICKS >> 1 else difference

    def sleep_us(self, us: int) -> None:
        self._line.behind = True
        self._sleep_us(us)

    def sleep_ms(self, ms: int) -> None:
        self._before_sleep()
        self._sleep_ms(ms)


class _StandIn(_Remote):
    """Board. What is not spelled out here costs a round trip each time. Nobody types on its console."""

    def __init__(self, line: _Line, before_sleep: Callable[[], None]) -> None:
        super().__init__(line, _BOARD)
        self._host = host = _Remote(line, _BOARD)
        self.spi = _Spi(host.spi)
        self.clock = _Clock(host.clock, before_sleep)
        self.feed = _posted(host.feed)

    def output(self, role: str) -> Callable[[int], None]:
        return _posted(self._host.output(role))

    def input(self, role: str) -> Callable[[], int]:
        return _reader(self._host.input(role))

    def analog(self, role: str) -> Callable[[], int]:
        return _reader(self._host.analog(role))

    def write_file(self, name: str, pieces: Iterable[bytes]) -> None:
        self._host.write_file(name, list(pieces))

    def retain(self, pieces: Iterable[bytes], size: int) -> None:
        self._host.retain(list(pieces), size)

    def print_exception(self, error: Exception) -> None:
        self.line.call(_REPORT, "traceback", _text_of(error))

    def receive(self) -> int:
        return -1


def _text_of(error: Exception) -> str:
    text = io.StringIO()
    sys.print_exception(error, text)  # type: ignore[arg-type]
    return text.getvalue()  # type: ignore[attr-defined]


def _sees_monitor(board: Board) -> bool:
    """One that has an address, or one that has none."""
    link = Link(board.spi, board.output("cs"), board.clock)
    return link.holds(1, 0, 0x80, 0x90) or link.holds(0, 0, 0x20, 0xB0)


def _live(line: _Line, scenario: Any, news: Callable[[App, dict], list[Any]]) -> None:
    """From one reset of the simulated chip to the next."""
    app, told = None, {}

    def observe() -> None:
        for changed in news(app, told) if app else ():
            line.waiting.append("%d %r" % (_REPORT, ("seen", [changed])))

    try:
        app = App(scenario, _StandIn(line, observe))  # type: ignore[arg-type]
        app.run()
    except Exception as error:
        line.call(_REPORT, "crash", _text_of(error))


def lockstep(news: Callable[[App, dict], list[Any]]) -> None:
    """Ends with a reset. The real outputs are set low here and never touched again."""
    import config

    board = Board(config)
    board.take_over()
    line = _Line(machine.WDT(timeout=_WATCHDOG_MS).feed)
    try:
        has_spi = "spi" in config.PINS  # a build for Tesla modules has none, and suits no scenario here
        if has_spi and "virtual_boot" not in sys.modules and _sees_monitor(board):  # a virtual one is none
            line.call(_REPORT, "monitor", None)
            return
        values: dict[str, Any] = {}
        holds = [config.CONTROLLER] + list(config.PARTS) if has_spi else []
        statement = line.call(_REPORT, "hello", (config.VERSION, config.PROFILE, holds))
        del config, sys.modules["config"]  # a small heap has no room for two
        while statement:
            exec(statement, values)
            statement = line.call(_REPORT, "more", None)
        scenario = type("config", (), values)
        while True:
            gc.collect()
            try:
                _live(line, scenario, news)
            except _Restart:
                line.ending = None
                line.waiting.clear()
    except _Quit:
        line.send("bye")
    except Exception as error:
        sys.print_exception(error)
    finally:
        board.clock.sleep_ms(50)  # for the last line to leave
        board.reset()
