"""Carries out a line, and sends telemetry.

Only `status` and `json cells` stay in RAM; bms.console.usage lists the rest. Each of those is a function
of the console and the command's words, which returns `console.reply(...)`.
"""

from micropython import const

from bms.console.json_reply import as_json
from bms.console.terminal import Terminal
from bms.memory import borrow

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Iterable
    from typing import Any

    from bms.balancing.balancer import Balancer
    from bms.console.json_reply import Members, Pairs
    from bms.console.reports import Reports
    from bms.console.terminal import Pieces
    from bms.pack import Pack
    from bms.ports.board import Board
    from bms.protection.judge import Protection
    from bms.sensing.sensors import Sensors
    from bms.settings import Settings
    from bms.storage.store import Store

# How far into a tick the console works. USB takes a reply as fast as it is made; a UART needs the time.
_USB_UNTIL_MS = const(8)
_USB_CELLS_A_MS = const(4)  # a taller stack's scan ends later
_UART_UNTIL_MS = const(85)
_ESTIMATES = const(("soc_sigma", "capacity_bp", "capacity_sigma", "resistance_pct", "resistance_sigma"))
_TEXT = const("bms.console.text_reply")


class Console:
    def __init__(
        self,
        board: Board,
        reports: Reports,
        pack: Pack,
        settings: Settings,
        store: Store,
        protection: Protection,
        sensors: Sensors,
        controller: Balancer,
    ) -> None:
        self.pack = pack
        self.settings = settings
        self.store = store
        self.protection = protection
        self.sensors = sensors
        self.controller = controller
        until_ms = _UART_UNTIL_MS if board.has_uart else _USB_UNTIL_MS + pack.cells // _USB_CELLS_A_MS
        self.terminal = Terminal(board, self._execute, until_ms)
        self.as_json = self.stream_json = False
        self.stream_text: Any = None  # the module, while telemetry needs it
        self.period_s = 0  # of telemetry
        self.reset_is_due = False
        self._reports = reports
        self._command = ""
        self.frame: Pieces = ()  # of telemetry, until it has been sent
        self._frame_s = self._sequence = self._last_sent = 0

    def each_second(self) -> None:
        """A frame waits its turn behind replies, and is dropped only if the one before is still waiting."""
        if self.period_s and self.store.uptime_s // self.period_s != self._frame_s // self.period_s:
            self._sequence += 1
            if self.frame:
                self.terminal.dropped += 1
            else:
                self.frame = self._telemetry(self._sequence)
                self.terminal.announce(self.frame)
        self._frame_s = self.store.uptime_s

    def _telemetry(self, sequence: int) -> Pieces:
        reports, late = self._reports, sequence > self._last_sent + 1
        self._last_sent = sequence
        pairs = reports.status(
            self.terminal.dropped, ["telemetry_late"] if late else [], not self.stream_json
        )
        yield ""  # that took an RP2040 2 ms, and the tick may be long already
        if self.stream_json:
            yield from as_json("telemetry", pairs + [("seq", sequence)], reports.cell_lists())
        else:
            self.stream_text = self.stream_text or borrow(_TEXT)
            yield from self.stream_text.telemetry_text(dict(pairs), reports.runs("cell_mv"))
        self.frame = ()

    def reply(self, pairs: Pairs, lines: Iterable[str] = (), members: Members = ()) -> Pieces:
        """The command's reply as it was asked for: `pairs` and `members` as JSON, or else `lines`."""
        return as_json(self._command, pairs, members) if self.as_json else lines

    def reply_pairs(self, pairs: Pairs) -> Pieces:
        return self.reply(pairs) if self.as_json else borrow(_TEXT).pairs_text(pairs)

    def _execute(self, line: str) -> Pieces:
        words = line.lower().split()
        self.as_json = "json" in (words[0], words[-1])
        if self.as_json:
            words.remove("json")
        self._command = words.pop(0) if words else "json"
        try:
            if self._command == "status" and not words:
                yield from self.reply_pairs(self._reports.status(self.terminal.dropped, [], True))
            elif self._command == "cells" and not words:
                yield "" if self.as_json else None  # the text's code loads at the start of the next tick
                yield from self._cells()
            else:
                module = self._module_for(words)
                yield ""  # each load takes an RP2040 some 20 ms
                yield from self._start(module, words)
            yield "ok\r\n"
            self.reset_is_due |= self._command == "reset"  # now that the reply has left, or been given up
            if self._command == "stop":
                raise KeyboardInterrupt
        except ValueError as error:
            yield "error: %s\r\n" % error

    # These two are not part of the generator, whose frame would keep the borrowed modules in RAM.

    def _module_for(self, words: list[str]) -> str:
        return borrow("bms.console.usage").module_for(self._command, len(words))

    def _start(self, module: str, words: list[str]) -> Pieces:
        return getattr(borrow(module), "do_" + self._command)(self, *words)

    def _cells(self) -> Pieces:
        pack, reports, stale = self.pack, self._reports, self.protection.stale(self.pack)
        if not self.as_json:
            return borrow("bms.console.cells_text").cell_lines(self, reports, stale)
        estimates = [(name, reports.runs(name) if pack.soc_ready else None) for name in _ESTIMATES]
        return self.reply(
            [("stale", stale), ("told_mah", reports.told_mah)], (), reports.cell_lists() + estimates
        )
