"""One pack under every balancer that fits it."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from evencell.config import paths
from evencell.config.boardfile import load_board
from evencell.config.configuration import Configuration
from evencell.config.profile import Profile, load_profile
from evencell.errors import InputError
from evencell.sim import trace
from evencell.sim.scenario import Scenario
from evencell.sim.simulation import Simulation

NO_BALANCING = "none"


@dataclass(frozen=True)
class Outcome:
    name: str
    spread_pct: np.ndarray  # of true SOC, each second
    balanced_s: int | None
    energy_lost_mwh: float
    usable_ah: float
    peak_a: float
    remarks: list[str]


def candidates(scenario: Scenario) -> tuple[dict[str, Scenario], dict[str, str]]:
    """The scenario for each balancer, and why the others do not fit.

    The scenario's own circuit keeps its parameters; the others take their built-in profiles'. The mains is
    left out, so that no circuit gets energy that the others do not.
    """
    own = scenario.profile
    profiles = {profile.topology.name: profile for profile in map(load_profile, paths.built_in("profile"))}
    profiles = {"passive": profiles["passive"], **profiles, own.topology.name: own}
    events = tuple(
        dataclasses.replace(event, conditions={k: v for k, v in event.conditions.items() if k != "mains_v"})
        for event in scenario.events
    )
    fitting: dict[str, Scenario] = {}
    unfit: dict[str, str] = {}
    for name, profile in {NO_BALANCING: load_profile("passive-16s"), **profiles}.items():
        if own.cells not in profile.topology.counts:
            unfit[name] = f"takes {profile.topology.describe_counts()}"
            continue
        profile = _with_circuit(own, profile, balancing=name != NO_BALANCING)
        board = next((b for b in (scenario.board, *paths.built_in("board")) if _has_pins(b, profile)), None)
        if board:
            fitting[name] = dataclasses.replace(scenario, profile=profile, events=events, board=board)
        else:
            unfit[name] = "no board has the pins for this many cells"
    if own.rule and own.topology.name in fitting:  # beside it, what it has to beat
        ruled = fitting[own.topology.name]
        names = {
            row[0]
            for row in dataclasses.replace(ruled.profile, rule=None, settings={}).firmware_settings().rows
        }
        settings = {name: value for name, value in ruled.profile.settings.items() if name in names}
        built_in = dataclasses.replace(ruled.profile, rule=None, settings=settings)
        fitting[f"{own.topology.name} (built in)"] = dataclasses.replace(ruled, profile=built_in)
    return fitting, unfit


def _with_circuit(own: Profile, other: Profile, balancing: bool) -> Profile:
    profile = dataclasses.replace(
        own, topology=other.topology, circuit=other.circuit, settings={}, rule=other.rule
    )
    sensors = ("thermistors", "current_zero_bp", "current_gain_bp", "current_reversed", "current_drift_bp")
    shared = {*own.limits, *sensors, "precharge_ms"}
    settings = other.settings | {key: value for key, value in own.settings.items() if key in shared}
    return dataclasses.replace(profile, settings=settings | {"balance_auto": int(balancing)})


def _has_pins(board: str, profile: Profile) -> bool:
    board_file = load_board(board)
    try:
        Configuration(board_file, profile)
    except InputError:
        return False
    return True


def default_goal_pct(scenario: Scenario) -> float:
    return max(10 * (max(scenario.soc) - min(scenario.soc)), 0.5)


def run(name: str, scenario: Scenario, goal_pct: float, progress: trace.Progress = lambda _: None) -> Outcome:
    if any(event.at_s for event in scenario.events):  # every circuit must live through all of them
        scenario = dataclasses.replace(scenario, end_after_idle_s=None)
    with Simulation(scenario) as simulation:
        result = trace.record(simulation, progress)
        reason = simulation.runtime.app.controller.reason  # type: ignore[attr-defined]
    summary = result.summary
    spread = 100 * np.ptp(result.cells("soc"), axis=1)
    over = np.flatnonzero(spread > goal_pct)
    remarks = [reason] if reason else []
    if scenario.profile.rule:
        remarks.insert(0, scenario.profile.rule.path.name)
    if summary["last_balancing_s"] is None and name != NO_BALANCING and not reason:
        remarks.append("never started")
    return Outcome(
        name,
        spread,
        None if spread[-1] > goal_pct else int(over[-1] + 1 if len(over) else 0),
        summary["energy_lost_mwh"],
        summary["usable_after_ah"],
        summary["peak_current_a"],
        remarks + summary["faults"] + summary["violations"],
    )
