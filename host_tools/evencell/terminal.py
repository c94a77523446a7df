"""Progress bars, Ctrl-C, and text from a board or a file made safe to print."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress


def printable(text: str) -> str:
    """Show control characters as escapes, so that they cannot steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


@contextmanager
def progress(label: str, total: float | None) -> Iterator[Callable[[float], None]]:
    """A bar on standard error, where that is a terminal. Call what it yields with the amount done."""
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(printable(label).replace("[", r"\["), total=total)
        yield lambda done: bar.update(task, completed=done)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Ignore Ctrl-C, such as a second one while the results of a run are written."""
    if threading.current_thread() is not threading.main_thread():  # only that one is interrupted
        yield
        return
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
