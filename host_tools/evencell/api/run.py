"""Runs a scenario from start to end."""

import bisect
import itertools
import math
from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

from evencell import terminal
from evencell.config.review import warn_of_circuit, warn_of_monitor_supply
from evencell.errors import warn
from evencell.sim import trace
from evencell.sim.result import Result
from evencell.sim.scenario import Scenario, Source, load_scenario, warn_of_late_events
from evencell.sim.simulation import Simulation
from evencell.targets.choice import Target, runtime_for

FAILED = "the firmware failed in this run"
_NOTICED_S = 0.2  # a tick, and the filter before the input `mains`


def mains_of(scenario: Scenario) -> list[float]:
    """The voltages that the mains takes, in order, without the dips that the firmware may not notice."""
    events = [event for event in scenario.events if "mains_v" in event.conditions]
    changes: list[tuple[float, float]] = []  # when, and to what
    for event in events:
        place = bisect.bisect(changes, (event.at_s, math.inf))
        before_v = changes[place - 1][1] if place else 0.0
        changes.insert(place, (event.at_s, event.conditions["mains_v"]))
        if event.for_s and not event.fault:
            bisect.insort(changes, (event.at_s + event.for_s, before_v), key=lambda change: change[0])
    taken: list[float] = []
    for (at_s, volts), (until_s, _) in itertools.pairwise([*changes, (math.inf, 0.0)]):
        if until_s - at_s >= _NOTICED_S or not taken or volts > taken[-1]:
            taken.append(volts)
    return taken


def simulate(
    scenario: Source,
    changes: Mapping[str, Any] | None = None,
    *,
    target: Target = "cpython",
    board: str | None = None,
    progress: bool = True,
) -> Result:
    """Run the firmware against a simulated pack.

    `scenario` is a built-in name, a path, or a dict with a scenario file's keys. `changes` overrides some of
    those, as in `{"settings.frequency_hz": 10000}`. `target` is "cpython", "micropython" or a bare board's
    serial port. `progress` shows a bar, on a terminal only.

    A simulated fault is a result. A crash of the firmware, or anything that would damage real hardware, is in
    the summary too, and gives a warning. Ctrl-C raises `Interrupted`, which holds the result so far.
    """
    scenario = load_scenario(scenario, changes)
    warn_of_late_events(scenario)
    warn_of_monitor_supply(scenario.profile, scenario.name)
    warn_of_circuit(scenario.profile, scenario.name, mains_of(scenario))
    bar = terminal.progress(scenario.name, scenario.duration_s) if progress else nullcontext(lambda _: None)
    with Simulation(scenario, runtime_for(target), board) as simulation, bar as advance:
        if simulation.timeline.inverter:
            simulation.timeline.inverter.keeps_log = True
        result = trace.record(simulation, advance)
    if result.summary["ended_by"] != "duration":
        warn_of_late_events(scenario, result.summary["duration_s"])
    if simulation.failures:
        warn(f"{scenario.name}: {FAILED}: {simulation.failures[0].strip().splitlines()[-1]}")
    return result
