"""`print` for a user's rule. MicroPython's own can wait for the host, and can break into a reply."""

from micropython import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

    from bms.console.terminal import Pieces, Terminal

_MARK = const("# ")  # tells these lines from replies and telemetry
_MOST_LINES = const(10)  # that wait to be sent
_MOST_CHARACTERS = const(120)


class _Printer:
    def __init__(self, terminal: Terminal) -> None:
        self._terminal = terminal
        self._lines: list[str] = []
        self._unfinished = ""

    def __call__(self, *values: Any, sep: str = " ", end: str = "\n", **_: Any) -> None:
        lines = (self._unfinished + sep.join(map(str, values)) + end).split("\n")
        self._unfinished = lines.pop()[:_MOST_CHARACTERS]
        for line in lines:
            if not self._lines:
                self._terminal.announce(self._pieces())
            if len(self._lines) < _MOST_LINES:
                self._lines.append(line[:_MOST_CHARACTERS])
            else:
                self._terminal.dropped += 1

    def _pieces(self) -> Pieces:
        """Only the lines that wait by now, so that a rule that never stops printing holds up no reply."""
        lines, self._lines = self._lines, []
        for line in lines:
            yield _MARK + line + "\r\n"


def redirect(rule: Any, terminal: Terminal) -> None:
    setattr(rule, "print", _Printer(terminal))  # noqa: B010 - spelled out, so that no build renames it
