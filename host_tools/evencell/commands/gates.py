"""Show the gate waveforms that a profile really produces, to hold against an oscilloscope.

The firmware runs in the simulator until it switches. For a Pico, its PIO program is then run cycle by cycle
on an emulated PIO block; for STM32, the timer's registers are decoded. Writes gates.png, gates.vcd with
steady periods, and start.vcd with a burst from its very first edge.
A flyback's or charger's on-time depends on the cell voltages, so yours will differ a little.
"""

import argparse
import dataclasses
from pathlib import Path

from matplotlib.figure import Figure
from vcd import VCDWriter

from evencell.commands.build import add_target_arguments, configuration_from
from evencell.config import paths
from evencell.studies.waveforms import Capture, capture_profile
from evencell.terminal import printable, progress

EXAMPLE = "evencell gates --profile half-bridge-4s --out build/gates"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_target_arguments(parser, board="pico")
    parser.add_argument("--out", type=Path, default=Path("build/gates"), help="folder (default: %(default)s)")


def run(args: argparse.Namespace) -> None:
    configuration = configuration_from(args)
    picture, dump, start = files = [args.out / name for name in ("gates.png", "gates.vcd", "start.vcd")]
    paths.refuse_overwrite(files, [*configuration.profile.sources, configuration.board.table.path])
    with progress("running the firmware", None):
        captures = capture_profile(configuration)
    args.out.mkdir(parents=True, exist_ok=True)
    _write_vcd(captures, dump)
    _write_vcd([dataclasses.replace(capture, changes=capture.burst) for capture in captures], start)
    _draw(captures, printable(f"{configuration.profile.name} on {configuration.board.name}"), picture)
    print("\n".join(capture.describe() for capture in captures))
    print(f"written {picture}, {dump}, {start}")


def _write_vcd(captures: list[Capture], path: Path) -> None:
    """A scope for each stage or mode, all starting at 0."""
    with path.open("w", encoding="ascii") as file, VCDWriter(file, timescale="1 ns", date="") as writer:
        changes = []
        for number, capture in enumerate(captures, 1):
            scope = capture.title if capture.title.isalpha() else f"stage{number}"
            for gate in capture.gates:
                wire = writer.register_var(scope, gate, "wire", size=1, init=0)
                changes += [(round(ns), wire, int(gate in on)) for ns, on in capture.changes]
        for ns, wire, level in sorted(changes, key=lambda change: change[0]):
            writer.change(wire, ns, level)


def _draw(captures: list[Capture], title: str, path: Path) -> None:
    """The start of a burst, then a close look at the ends of a steady period's first phase and of itself."""
    heights = [1 + 0.4 * len(capture.gates) for capture in captures]
    figure = Figure(figsize=(12, 0.8 + 1.3 * sum(heights)), layout="constrained")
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
            axes.set_yticks(
                [0.35 - place for place in range(len(capture.gates))], capture.gates if span else []
            )
            axes.set_xlabel("From the first edge (µs)" if span else "From the edge (ns)")
            axes.set_title(heading, fontsize=10)
            axes.grid(axis="x", color="#e6e6e6")
            axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)
