"""The dashboard's screen and keys."""

import time
from typing import ClassVar

from rich.text import Text
from textual.app import App, ComposeResult
from textual.binding import Binding, BindingType
from textual.message import Message
from textual.widget import Widget
from textual.widgets import Input, RichLog, Static

from evencell.link.client import Connection
from evencell.link.dashboard import views
from evencell.link.dashboard.bars import cell_bars
from evencell.link.dashboard.poller import Poller, Reading
from evencell.terminal import printable

_STALE_AFTER_S = 3
_BESIDE_REPLIES = 2  # columns, for a margin and the scroll bar; `status` needs the other 78 of 80


class Polled(Message):
    def __init__(self, result: Reading | str) -> None:
        super().__init__()
        self.result = result


class Replied(Message):
    def __init__(self, line: str) -> None:
        super().__init__()
        self.line = line


class CellBars(Widget):
    reading: Reading | None = None

    def render(self) -> Text:
        return cell_bars(self.reading, *self.size) if self.reading else Text("Reading the board...")


class Dashboard(App[None]):
    ENABLE_COMMAND_PALETTE = False
    AUTO_FOCUS = "Input"
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("ctrl+c,ctrl+d", "quit", priority=True),
        Binding("escape", "hide_replies"),
        Binding("up", "recall(-1)"),
        Binding("down", "recall(1)"),
        Binding("pageup", "page(-1)"),
        Binding("pagedown", "page(1)"),
    ]
    CSS = """
    #title { height: 1; padding: 0 1; background: $panel; }
    #banner { display: none; padding: 0 1; background: #af0000; color: white; text-style: bold; }
    #summary { height: auto; max-height: 50%; padding: 0 1; }
    CellBars { height: 1fr; padding: 0 1; border-top: solid $panel-lighten-2; }
    RichLog { display: none; height: auto; max-height: 40%; padding-left: 1; overflow-y: auto;
              scrollbar-size-vertical: 1; border-top: solid $panel-lighten-2; background: $background; }
    Input, Input:focus { height: 1; padding: 0 1; border: none; background: $panel; }
    .stale #banner { display: block; }
    .stale #summary, .stale CellBars { text-opacity: 45%; }
    """

    def __init__(self, board: Connection) -> None:
        super().__init__()
        self._board = board
        self._poller = Poller(
            board, lambda result: self.post_message(Polled(result)), lambda t: self.post_message(Replied(t))
        )
        self._read_at = time.monotonic()
        self._link_trouble = ""
        self._board_trouble = ""
        self._history: list[str] = []
        self._recalled = 0
        self._banner = Static(id="banner")
        self._replies = RichLog(max_lines=1000, wrap=True, min_width=20)
        self._replies.can_focus = False

    def compose(self) -> ComposeResult:
        yield Static("evencell", id="title")
        yield self._banner
        yield Static(id="summary")
        yield CellBars()
        yield self._replies
        yield Input(placeholder="Type a command, such as help · Esc hides replies · Ctrl-C leaves")

    def on_mount(self) -> None:
        self._poller.start()
        self.set_interval(1, self._mark_staleness)

    def on_unmount(self) -> None:
        self._poller.stop()

    def on_polled(self, message: Polled) -> None:
        reading = message.result
        if isinstance(reading, str):
            self._link_trouble = printable(reading)
        else:
            self._read_at = time.monotonic()
            self._link_trouble, self._board_trouble = "", views.staleness(reading)
            self.query_one("#title", Static).update(views.title(reading, self._board.port))
            self.query_one("#summary", Static).update(views.summary(reading))
            bars = self.query_one(CellBars)
            bars.reading = reading
            bars.refresh()
        self._mark_staleness()

    def _mark_staleness(self) -> None:
        age_s = time.monotonic() - self._read_at
        warning = self._board_trouble
        if self._link_trouble:
            warning = f"STALE for {age_s:.0f} s, reconnecting. {self._link_trouble}"
        elif age_s > _STALE_AFTER_S:
            warning = f"STALE for {age_s:.0f} s, waiting for the board"
        self._banner.update(Text(warning))
        self.set_class(bool(warning), "stale")

    def on_input_submitted(self, event: Input.Submitted) -> None:
        line = event.value.strip()
        event.input.clear()
        if line.lower() in ("exit", "quit"):
            self.exit()
        elif line:
            self._history.append(line)
            self._recalled = len(self._history)
            self._show(f"> {line}", "bold")
            self._poller.send(line)

    def on_replied(self, message: Replied) -> None:
        self._show(message.line, "#ff5f5f" if message.line.startswith("error:") else "")

    def _show(self, line: str, style: str) -> None:
        self._replies.display = True
        self._replies.write(Text(printable(line), style), width=self.size.width - _BESIDE_REPLIES)

    def action_hide_replies(self) -> None:
        self._replies.display = False

    def action_page(self, direction: int) -> None:
        self._replies.scroll_relative(y=direction * self._replies.size.height, animate=False)

    def action_recall(self, step: int) -> None:
        self._recalled = min(max(self._recalled + step, 0), len(self._history))
        box = self.query_one(Input)
        box.value = [*self._history, ""][self._recalled]
        box.cursor_position = len(box.value)
