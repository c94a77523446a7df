"""Lines in and text out over the serial port, without ever waiting for it."""

from micropython import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable, Iterator
    from typing import Any

    from bms.ports.board import Board

_LINE = const(120)
_QUEUE = const(8)  # with this much unsent, input waits
_GIVE_UP_MS = const(2000)  # on a host that has stopped reading
_NOISE_MS = const(200)  # a burst of noise ends after this much silence


class Terminal:
    """Calls `execute` with each line, and sends the lines that it yields."""

    def __init__(self, board: Board, execute: Callable[[str], Iterator[str]]) -> None:
        self.dropped = 0
        self._board = board
        self._clock = board.clock
        self._execute = execute
        self._line = ""
        self._error = ""  # what is wrong with the line so far
        self._escape = 0  # bytes into an arrow or function key's sequence
        self._noise_ms = 0
        self._queue: list[Any] = []  # text, and generators of lines
        self._sending = b""
        self._sent = 0
        self._stalled_ms = 0

    def busy(self) -> bool:
        return bool(self._queue or self._sending)

    def announce(self, line: str) -> None:
        """Send an unasked line, and then whatever was half typed again."""
        self._queue.append("\r\n%s\r\n%s" % (line, self._line) if self._line else line + "\r\n")

    def serve(self, dt_ms: int, budget_ms: int) -> None:
        if self._noise_ms:
            self._noise_ms = max(self._noise_ms - dt_ms, 0)
            if not self._noise_ms and self._error:
                self._end_line()
        byte = self._board.receive() if len(self._queue) < _QUEUE else -1
        if byte < 0 and not (self._queue or self._sending):
            return
        clock = self._clock
        began = clock.ticks_ms()
        self._stalled_ms += dt_ms
        while True:
            if byte >= 0:
                self._take(byte)
            elif not self._send():
                break
            if clock.ticks_diff(clock.ticks_ms(), began) >= budget_ms:
                break
            if byte >= 0:
                byte = self._board.receive() if len(self._queue) < _QUEUE else -1
        if self._stalled_ms > _GIVE_UP_MS:
            self.dropped += max(len(self._queue), 1)
            self._queue.clear()
            self._sending, self._sent = b"\r\n", 0
            self._stalled_ms = 0

    def _send(self) -> bool:
        """Returns whether there is more to send now."""
        if not self._sending:
            if not self._queue:
                self._stalled_ms = 0
                return False
            head = self._queue[0]
            if isinstance(head, str):
                self._sending = self._queue.pop(0).encode()
            else:
                try:
                    self._sending = (next(head) + "\r\n").encode()
                except StopIteration:
                    self._queue.pop(0)
                    return True
        count = self._board.send(self._sending, self._sent)
        if count:
            self._stalled_ms = 0
            self._sent += count
            if self._sent == len(self._sending):
                self._sending, self._sent = b"", 0
        return count > 0

    def _echo(self, text: str) -> None:
        queue = self._queue
        if queue and isinstance(queue[-1], str) and len(queue[-1]) < _LINE:
            queue[-1] += text
        else:
            queue.append(text)

    def _take(self, byte: int) -> None:
        escape, self._escape = self._escape, 0
        if byte in (10, 13):
            self._end_line()
        elif byte == 3 and not self._noise_ms:  # inside noise, 0x03 is just more noise
            raise KeyboardInterrupt
        elif byte == 27:
            self._escape = 1
        elif (escape == 1 and byte in (79, 91)) or (escape == 2 and 32 <= byte < 64):
            self._escape = 2
        elif escape == 2 and 64 <= byte < 127:
            pass
        elif byte in (8, 127):
            if self._line and not self._error:
                self._line = self._line[:-1]
                self._echo("\b \b")
        elif byte != 9 and not 32 <= byte < 127:
            self._error = "the line holds bytes that are not text"
            self._noise_ms = _NOISE_MS
        elif len(self._line) >= _LINE:
            self._error = self._error or "line longer than 120 characters"
        elif not self._error:
            character = chr(max(byte, 32))
            self._line += character
            self._echo(character)

    def _end_line(self) -> None:
        line, error = self._line, self._error
        self._line = self._error = ""
        if error:
            self._echo("\r\nerror: %s\r\n" % error)
        elif line:
            self._echo("\r\n")
            if line.strip():
                self._queue.append(self._execute(line))
