"""Reads a board in the background, passes on typed commands, and reconnects."""

import queue
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from evencell.errors import EvencellError
from evencell.link.client import CommandError, Connection, LinkError

PERIOD_S = 0.5


@dataclass
class Reading:
    status: dict[str, Any]
    cells: dict[str, Any]
    fault_details: dict[str, str]


def read_board(board: Connection) -> Reading:
    status, cells = board.status(), board.cells()
    active = board.faults().get("active", ()) if status.get("faults") else ()
    return Reading(status, cells, {fault.get("name"): fault.get("detail") for fault in active})


class Poller(threading.Thread):
    """Asks rather than streams, so a dashboard that is killed leaves the board quiet.

    The callbacks run in this thread. `on_reading` gets a reading, or the reason why there is none.
    """

    def __init__(
        self,
        board: Connection,
        on_reading: Callable[[Reading | str], object],
        on_reply: Callable[[str], object],
    ) -> None:
        super().__init__(daemon=True)
        self._board = board
        self._on_reading = on_reading
        self._on_reply = on_reply
        self._commands: queue.SimpleQueue[str] = queue.SimpleQueue()
        self._stopping = False
        self._lost = False

    def send(self, line: str) -> None:
        self._commands.put(line)

    def stop(self) -> None:
        self._stopping = True
        self._commands.put("")
        self.join(1)

    def run(self) -> None:
        while not self._stopping:
            self._poll()
            with suppress(queue.Empty):
                if line := self._commands.get(timeout=PERIOD_S):
                    self._execute(line)

    def _poll(self) -> None:
        try:
            if self._lost:
                self._board.reconnect()
            self._on_reading(read_board(self._board))
            self._lost = False
        except EvencellError as error:
            self._lost = True
            self._board.close()
            self._on_reading(str(error))
            while not self._commands.empty():  # a command must not surprise its author by running later
                if line := self._commands.get():
                    self._on_reply(f"error: not connected, so '{line}' was not sent")

    def _execute(self, line: str) -> None:
        if self._lost:
            self._on_reply(f"error: not connected, so '{line}' was not sent")
            return
        try:
            reply = [*self._board.command(line), "ok"]
        except EvencellError as error:
            self._lost = isinstance(error, LinkError)
            reply = [*(error.lines if isinstance(error, CommandError) else ()), f"error: {error}"]
        for text in reply:
            self._on_reply(text)
