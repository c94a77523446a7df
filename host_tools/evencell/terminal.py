"""Progress bars, and text from a board or a file made safe to print."""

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
