"""The packs that are measured."""

from pathlib import Path
from typing import Any

from evencell.config import tomlfile
from evencell.sim.scenario import Scenario, parse

MOST_HALF_BRIDGE_CELLS = 12


def unbalanced(cells: int, duration_s: int = 600, **keys: Any) -> Scenario:
    """Far enough apart to balance throughout: on the half-bridge if it takes so many cells, else passive."""
    if cells <= MOST_HALF_BRIDGE_CELLS:
        profile, volts = "half-bridge-4s", (3.9, 3.8, 3.6, 3.5)
    else:
        profile, volts = "passive-16s", (3.75, 3.9, 3.85, 3.7)
    pack = {"cell": "ncr18650pf", "voltage_v": [volts[i % 4] for i in range(cells)]}
    data = {"profile": profile, "duration_s": duration_s, "pack": pack, **keys}
    return parse(tomlfile.Table(data, Path(f"bench-{cells}s.toml")))
