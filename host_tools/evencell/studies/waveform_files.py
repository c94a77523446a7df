"""Captured gate waveforms as a VCD file and as a picture."""

from pathlib import Path

from matplotlib.figure import Figure
from vcd import VCDWriter

from evencell import output
from evencell.plotting.style import save
from evencell.studies.waveforms import Capture


def write_vcd(captures: list[Capture], path: Path) -> None:
    """A scope for each stage or mode, all starting at 0."""
    scopes = {each.title if each.title.isalpha() else f"stage{n}": each for n, each in enumerate(captures, 1)}
    key = [
        f"{scope} is {each.title}: {', '.join(map(each.label, each.gates))}" for scope, each in scopes.items()
    ]
    with (
        output.replacing(path, encoding="ascii") as file,
        VCDWriter(file, timescale="1 ns", date="", comment="\n".join(key)) as writer,
    ):
        changes = []
        for scope, capture in scopes.items():
            for gate in capture.gates:
                wire = writer.register_var(scope, gate, "wire", size=1, init=0)
                changes += [(round(ns), wire, int(gate in on)) for ns, on in capture.changes]
        for ns, wire, level in sorted(changes, key=lambda change: change[0]):
            writer.change(wire, ns, level)


def draw(captures: list[Capture], title: str, path: Path) -> None:
    """The start of a burst, then a close look at the ends of a steady period's first phase and of itself."""
    heights = [1.2 + 0.3 * len(capture.gates) for capture in captures]
    figure = Figure(figsize=(12, 0.8 + sum(heights)), layout="constrained")
    figure.suptitle(title, fontweight="bold", parse_math=False)
    rows = figure.subplots(len(captures), 3, width_ratios=[3, 1, 1], height_ratios=heights, squeeze=False)
    for capture, row in zip(captures, rows, strict=True):
        steps, period_ns = capture.steps, capture.period_ns
        gap_ns = steps[1][0] if len(steps) > 2 else 0
        views = [
            (
                0,
                1000,
                (-period_ns / 10, capture.burst[-1][0]),
                f"{capture.title}: {1e6 / period_ns:.3f} kHz, {capture.source}",
            ),
            (steps[0][0], 1, None, f"dead time {gap_ns:.0f} ns" if gap_ns else "turn-off"),
            (
                period_ns - steps[-1][0] * bool(gap_ns),
                1,
                None,
                f"dead time {steps[-1][0]:.0f} ns" if gap_ns else "turn-on",
            ),
        ]
        for axes, (origin_ns, unit_ns, span, heading) in zip(row, views, strict=True):
            changes = [(span[0], capture.held), *capture.burst] if span else capture.changes
            times = [(ns - origin_ns) / unit_ns for ns, _ in changes]
            for place, gate in enumerate(capture.gates):
                levels = [0.7 * (gate in on) - place for _, on in changes]
                axes.step(times, levels, where="post")
                axes.fill_between(times, -place, levels, step="post", alpha=0.15)
            low, high = span or (-(gap_ns or 100), 2 * gap_ns or 100)
            axes.set_xlim(low / unit_ns, high / unit_ns)
            labels = [capture.label(gate) for gate in capture.gates if span]
            axes.set_yticks([0.35 - place for place in range(len(capture.gates))], labels)
            axes.set_xlabel("From the first edge (µs)" if span else "From the edge (ns)")
            axes.set_title(heading, fontsize=10)
            axes.grid(axis="x", color="#e6e6e6")
            axes.spines[["top", "right"]].set_visible(False)
    save(figure, path, dpi=110)
