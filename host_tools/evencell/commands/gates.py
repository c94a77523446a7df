"""Show the gate waveforms that a profile or a scenario really produces, to hold against an oscilloscope.

With --profile, the firmware runs in the simulator until it switches. With a scenario, it runs to the end, and
each kind of pattern is shown once. For a Pico, the PIO program is run cycle by cycle on an
emulated PIO block; for STM32, the timer's registers are decoded. Writes gates.png, gates.vcd with
steady periods, and start.vcd with a burst from its very first edge.
A flyback's or charger's on-time depends on the cell voltages, so yours will differ a little.
"""

import argparse
import dataclasses
from pathlib import Path

from matplotlib.figure import Figure
from vcd import VCDWriter

from evencell import reasons
from evencell.api.run import FAILED, mains_of
from evencell.commands.sim import add_scenario_arguments, scenario_from, why_idle
from evencell.config import paths, review
from evencell.config.boardfile import load_board
from evencell.config.configuration import Configuration
from evencell.config.profile import load_profile
from evencell.errors import EvencellError, InputError
from evencell.sim.result import Interrupted
from evencell.sim.scenario import Scenario
from evencell.sim.simulation import Simulation
from evencell.studies.waveforms import Capture, Watch, capture_profile
from evencell.terminal import printable, progress

EXAMPLE = """evencell gates --profile half-bridge-4s --out build/gates
evencell gates charger-5s-patterns --board pybv11"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_scenario_arguments(parser, optional=True)
    boards, profiles = ", ".join(paths.built_in("board")), ", ".join(paths.built_in("profile"))
    parser.add_argument("--board", help=f"{boards}, or a TOML file (default: the scenario's, or pico)")
    parser.add_argument("--profile", help=f"in place of a scenario: {profiles}, or a TOML file")
    parser.add_argument("--out", type=Path, default=Path("build/gates"), help="folder (default: %(default)s)")


def run(args: argparse.Namespace) -> None:
    if bool(args.scenario) == bool(args.profile):
        raise InputError("give either a scenario or --profile")
    if args.set and args.profile:
        raise InputError(
            f"--set changes a scenario; name one, as in: evencell gates half-bridge-4s --set {args.set[0]}"
        )
    scenario = scenario_from(args) if args.scenario else None
    profile = scenario.profile if scenario else load_profile(args.profile)
    configuration = Configuration(load_board(args.board or (scenario.board if scenario else "pico")), profile)
    picture, dump, start = files = [args.out / name for name in ("gates.png", "gates.vcd", "start.vcd")]
    paths.refuse_overwrite(files, [*(scenario or profile).sources, configuration.board.table.path])
    paths.check_folder(args.out)
    name = (scenario or profile).name
    review.warn_of_circuit(profile, name, mains_of(scenario) if scenario else None)
    if scenario:
        captures, remarks = _watch(scenario, configuration)
    else:
        with progress("running the firmware", None):
            captures, remarks = capture_profile(configuration), []
    args.out.mkdir(parents=True, exist_ok=True)
    _write_vcd(captures, dump)
    _write_vcd([dataclasses.replace(capture, changes=capture.burst) for capture in captures], start)
    _draw(captures, printable(f"{name} on {configuration.board.name}"), picture)
    print(printable("\n".join([*(capture.describe() for capture in captures), *remarks])))
    print(f"written {picture}, {dump}, {start}")


def _watch(scenario: Scenario, configuration: Configuration) -> tuple[list[Capture], list[str]]:
    """The captures, and lines on what is not among them. Ctrl-C keeps those that have been made."""
    with (
        Simulation(scenario, board=configuration.board) as simulation,
        progress(scenario.name, scenario.duration_s) as advance,
    ):
        watch = Watch(simulation)
        try:
            result = watch.run(advance)
        except Interrupted as interrupted:
            if not watch.captures:
                raise
            result = interrupted.result
    if simulation.failures:
        raise EvencellError(f"{FAILED}:\n" + "\n".join(simulation.failures))
    held = [f"not {each['part']}: {reasons.explained(each['reason'])}" for each in result.summary["reasons"]]
    if not watch.captures:
        raise EvencellError(
            f"the firmware never switched in this run; {' '.join(held) or why_idle(scenario)}"
        )
    captures = list(watch.captures.values())
    others = [
        title for title in watch.titles.values() if title not in ("", *(each.title for each in captures))
    ]
    return captures, [f"the same with other taps: {'; '.join(others)}"] * bool(others) + held


def _write_vcd(captures: list[Capture], path: Path) -> None:
    """A scope for each stage or mode, all starting at 0."""
    scopes = {each.title if each.title.isalpha() else f"stage{n}": each for n, each in enumerate(captures, 1)}
    key = [
        f"{scope} is {each.title}: {', '.join(map(each.label, each.gates))}" for scope, each in scopes.items()
    ]
    with (
        path.open("w", encoding="ascii") as file,
        VCDWriter(file, timescale="1 ns", date="", comment="\n".join(key)) as writer,
    ):
        changes = []
        for scope, capture in scopes.items():
            for gate in capture.gates:
                wire = writer.register_var(scope, gate, "wire", size=1, init=0)
                changes += [(round(ns), wire, int(gate in on)) for ns, on in capture.changes]
        for ns, wire, level in sorted(changes, key=lambda change: change[0]):
            writer.change(wire, ns, level)


def _draw(captures: list[Capture], title: str, path: Path) -> None:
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
    figure.savefig(path, dpi=110)
