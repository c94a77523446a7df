"""The strip at the bottom: the limiting cell, the switches, warnings and faults."""

import re
from collections.abc import Sequence
from functools import reduce

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from evencell.plotting.run import Run
from evencell.plotting.style import BLUE, GREEN, RED, legend
from evencell.plotting.timeline import SLICES
from evencell.terminal import printable

_AMBER = "#f0b429"
_SWITCHES = {"balancing": GREEN, "charge_allowed": BLUE, "discharge_allowed": BLUE}
_NAME = re.compile(r"\S+(?: \(cell \d+\))?")
_MOST_NAMES = 10  # of faults, and of warnings
_LONGEST_NAME = 28
_SLICES_A_DIGIT = 12
_ROW_IN = 0.2
_BAR = 0.7  # of a row's height


class Strip:
    """A name that is first a warning and then a fault has one row, which changes colour."""

    def __init__(self, run: Run, faults: Sequence[str], warnings: Sequence[str]) -> None:
        self._run = run
        self._limiting = np.nan_to_num(run.columns.get("limiting_cell", np.zeros(1))).astype(int)
        self._faults = _rows_by_name(faults, "other faults")
        self._warnings = _rows_by_name(warnings, "other warnings")
        self._bars = [  # a label, a colour, and the rows in which it holds
            *(
                (name.replace("_", " "), c, run.columns[name] > 0)
                for name, c in _SWITCHES.items()
                if name in run.columns
            ),
            *((name, _AMBER, rows) for name, rows in self._warnings.items()),
            *((name, RED, rows) for name, rows in self._faults.items()),
        ]
        self.labels = ["limiting cell"] if self._limiting.any() else []
        self.labels += dict.fromkeys(label for label, _, _ in self._bars)
        self.height_in = _ROW_IN * (len(self.labels) + 1)

    def shade_faults(self, stack: Sequence[Axes]) -> None:
        if self._faults:
            spans = self._run.timeline.spans(reduce(np.logical_or, self._faults.values()))
            for axes in stack:
                axes.broken_barh(spans, (0, 1), transform=axes.get_xaxis_transform(), fc=RED, alpha=0.08)

    def panel(self, axes: Axes, run: Run) -> None:
        for row in range(len(self.labels)):
            axes.axhspan(row - _BAR / 2, row + _BAR / 2, fc="#f2f2f2")
        if self._limiting.any():
            self._draw_limiting(axes)
        for label, colour, rows in self._bars:
            place = (self.labels.index(label) - _BAR / 2, _BAR)
            axes.broken_barh(run.timeline.spans(rows), place, fc=colour, alpha=0.85)
        axes.set_yticks(range(len(self.labels)), [printable(label)[:_LONGEST_NAME] for label in self.labels])
        axes.set_ylim(len(self.labels) - 0.4, -0.6)
        axes.tick_params(axis="y", length=0)
        axes.spines["left"].set_visible(False)
        axes.grid(False)
        kinds = (("warning", _AMBER, self._warnings), ("fault", RED, self._faults))
        legend(axes, [Patch(fc=colour, label=kind) for kind, colour, names in kinds if names])

    def _draw_limiting(self, axes: Axes) -> None:
        """Each stretch has its cell's colour, and its number if there is room."""
        timeline = self._run.timeline
        rows, in_gap = timeline.samples()
        cells = np.where(in_gap, 0, self._limiting[rows])
        starts = np.flatnonzero(np.diff(cells, prepend=-1))
        spans, colours = [], []
        for start, slices in zip(starts, np.diff(starts, append=SLICES), strict=True):
            if cell := int(cells[start]):
                left, width = timeline.time[0] + start * timeline.width, slices * timeline.width
                spans.append((left, width))
                colours.append(self._run.colour(cell))
                if slices > _SLICES_A_DIGIT * len(str(cell)):
                    axes.text(left + width / 2, 0, str(cell), ha="center", va="center_baseline", fontsize=8)
        axes.broken_barh(spans, (-_BAR / 2, _BAR), facecolors=colours, alpha=0.5)


def _rows_by_name(texts: Sequence[str], others: str) -> dict[str, np.ndarray]:
    """The rows in whose text each name stands. Names beyond the first few are gathered as `others`."""
    kinds = {text: index for index, text in enumerate(dict.fromkeys(texts))}
    rows = np.fromiter(map(kinds.__getitem__, texts), np.int32, len(texts))
    holders: dict[str, list[int]] = {}
    for text, index in kinds.items():
        for name in _NAME.findall(text):
            shown = name in holders or len(holders) < _MOST_NAMES
            holders.setdefault(name if shown else others, []).append(index)
    return {name: np.isin(rows, found) for name, found in holders.items()}
