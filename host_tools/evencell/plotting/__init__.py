"""Pictures in the project's style, and the one of a trace or a log."""

from evencell.plotting.stack import plot_run
from evencell.plotting.style import FORMATS, check_format, drawing

__all__ = ["FORMATS", "check_format", "drawing", "plot_run"]
