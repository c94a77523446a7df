"""Runs a scenario from start to end."""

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


def mains_of(scenario: Scenario) -> list[float]:
    """The voltages to which its events set the mains."""
    return [event.conditions["mains_v"] for event in scenario.events if "mains_v" in event.conditions]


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
