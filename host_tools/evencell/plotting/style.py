"""The look of a picture, and where it goes."""

import io
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from evencell import output
from evencell.errors import InputError, warn
from evencell.terminal import printable

FORMATS = (".png", ".svg", ".pdf")
_FILE_BACKENDS = ("agg", "cairo", "pdf", "pgf", "ps", "svg", "template")
BLUE, ORANGE, GREEN, RED, GREY = "#1f6fb4", "#e07b1a", "#2e9e5b", "#d1342f", "#555555"
_TITLE_WIDTH = 100
_STYLE = {
    "font.size": 9,
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e6e6e6",
    "axes.axisbelow": True,
    "lines.linewidth": 1.2,
    "legend.frameon": False,
    "legend.fontsize": 8,
}


def check_format(out: Path) -> None:
    if out.suffix.lower() not in FORMATS:
        raise InputError(f"{out}: a plot's name must end in {', '.join(FORMATS)}")


@contextmanager
def drawing(title: str, height_in: float, out: Path | None) -> Iterator[Figure]:
    """A figure in the project's style, which is then saved as `out`, or shown if that is None."""
    options: dict[str, Any] = {"figsize": (11, height_in), "layout": "constrained"}
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():  # pyright: ignore[reportArgumentType]
        warnings.filterwarnings("ignore", "Glyph .* missing")
        if out:
            check_format(out)
            figure = Figure(dpi=120, **options)
        else:
            from matplotlib import pyplot

            figure = pyplot.figure(**options)
        lines = (
            textwrap.fill(line[: 2 * _TITLE_WIDTH], _TITLE_WIDTH) for line in printable(title).splitlines()
        )
        figure.suptitle("\n".join(lines), fontsize=12, fontweight="bold")
        yield figure
        if out:
            out.parent.mkdir(parents=True, exist_ok=True)
            save(figure, out)
    if not out:
        _show(figure)


def save(figure: Figure, out: Path, **options: Any) -> None:
    """In the format that the name ends in."""
    picture = io.BytesIO()
    figure.savefig(picture, format=out.suffix[1:].lower() or None, **options)
    output.write_bytes(out, picture.getvalue())


def _show(figure: Figure) -> None:
    from matplotlib import pyplot

    backend = matplotlib.get_backend().lower()
    if backend not in _FILE_BACKENDS and "inline" not in backend:
        pyplot.show()
        return
    pyplot.close(figure)  # a notebook shows the figure that is returned, and would show an open one again
    if backend in _FILE_BACKENDS:
        warn('there is no screen to show the plot on; give it a file, as in plot("run.png")')


def legend(axes: Axes, handles: Sequence[Artist] = ()) -> None:
    """To the right of the panel: these handles, and then whatever was drawn with a label."""
    shown = [*handles, *axes.get_legend_handles_labels()[0]]
    if shown:
        columns = 1 if len(shown) <= 10 else 2
        axes.legend(
            handles=shown, loc="upper left", bbox_to_anchor=(1.005, 1), ncols=columns, borderaxespad=0
        )
