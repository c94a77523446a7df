"""What the host knows about each circuit. A new equalizer is a row here, a controller and a plant model."""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Stage:
    """Gates that switch together, in the order that the controller numbers them.

    A bridge has two gates and no banks. Otherwise at most one gate of each bank is ever on, and a gate
    in no bank is pulsed alone.
    """

    gates: tuple[str, ...]
    banks: tuple[tuple[int, ...], ...] = ()
    two_phase: bool = True


@dataclass(frozen=True)
class Topology:
    name: str
    controller: str  # a firmware module with a class Controller
    plant: str  # a module of evencell.sim.pack.converters with a class Model
    counts: range  # of cells
    parameters: dict[str, tuple[int, int]]  # the profile's [circuit] keys, with their bounds
    stages: Callable[[int], list[Stage]]
    inputs: tuple[str, ...] = ()  # further pin roles

    @property
    def has_charger(self) -> bool:
        return "mains" in self.inputs

    def describe_counts(self) -> str:
        steps = f" in steps of {self.counts.step}" if self.counts.step > 1 else ""
        return f"{self.counts[0]} to {self.counts[-1]} cells{steps}"


def _passive(_cells: int) -> list[Stage]:
    return []


def _half_bridge(_cells: int) -> list[Stage]:
    return [Stage(("odd", "even"))]


def _hierarchical(_cells: int) -> list[Stage]:
    return [Stage(("module_high", "module_low")), Stage(("leg_high", "leg_low"))]


def _flyback(cells: int) -> list[Stage]:
    return [Stage(tuple(f"Q{i + 1}" for i in range(cells)), (tuple(range(cells)),), two_phase=False)]


def _charger(cells: int) -> list[Stage]:
    gates = ("S1", "S2", "S3", "S4", "S5", *(f"SC{i + 1}" for i in range(cells + 1)))
    return [Stage(gates, ((1, 2, 3, 4), tuple(range(5, len(gates), 2)), tuple(range(6, len(gates), 2))))]


_UH = (1, 100_000)
_NH = (10, 1_000_000)
_MOHM = (5, 10_000)

TOPOLOGIES = {
    topology.name: topology
    for topology in (
        Topology(
            "passive",
            "bms.balancing.passive",
            "passive",
            range(3, 193),
            {"bleed_mohm": (1000, 10_000_000)},
            _passive,
        ),
        Topology(
            "half-bridge",
            "bms.balancing.half_bridge",
            "half_bridge",
            range(3, 13),
            {"magnetizing_uh": _UH, "leakage_nh": _NH, "loop_mohm": (25, 10_000)},
            _half_bridge,
        ),
        Topology(
            "hierarchical",
            "bms.balancing.hierarchical",
            "hierarchical",
            range(4, 193, 4),
            {
                "magnetizing_uh": _UH,
                "leakage_nh": (1000, 1_000_000),
                "multiplier_mohm": _MOHM,
                "cell_leg_uh": _UH,
                "pair_leg_uh": _UH,
                "leg_mohm": (25, 10_000),
            },
            _hierarchical,
        ),
        Topology(
            "flyback",
            "bms.balancing.flyback",
            "flyback",
            range(3, 13),
            {
                "magnetizing_uh": _UH,
                "leakage_nh": _NH,
                "snubber_nf": (1, 1_000_000),
                "loop_mohm": (1, 200),
                "efficiency_pct": (10, 100),
            },
            _flyback,
        ),
        Topology(
            "charger",
            "bms.charging.controller",
            "charger",
            range(3, 192, 2),
            {
                "magnetizing_uh": (50, 10_000),
                "turns": (1, 50),
                "leakage_nh": _NH,
                "loop_mohm": (1, 200),
                "switch_v": (10, 1000),
                "clamp_v": (10, 1000),
                "trip_ma": (500, 50_000),
                "efficiency_pct": (50, 100),
                "mains_range_v": (310, 1000),
                "primary_range_ma": (100, 20_000),
                "filter_uh": (1000, 100_000),
                "filter_nf": (100, 100_000),
            },
            _charger,
            inputs=("zero_cross", "mains", "primary"),
        ),
    )
}
