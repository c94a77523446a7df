"""Short ways to write the scenarios that the tests put on `evencell.Bench`."""

from pathlib import Path

from evencell.config import tomlfile
from evencell.sim.scenario import parse

BOARDS = ["pico", "pybv11", "nucleo-f446re"]
PORTS = ["pico", "pybv11"]
MISMATCHED = [3.9, 3.8, 3.6, 3.5]
_PACK_KEYS = ("voltage_v", "soc_pct", "cell", "capacity_ah")


def scenario(profile="half-bridge-4s", duration_s=60, **keys):
    """Keys of [pack] and of the top level alike, as keywords."""
    pack = {key: keys.pop(key) for key in _PACK_KEYS if key in keys}
    if "soc_pct" not in pack:
        pack.setdefault("voltage_v", MISMATCHED)
    data = {"profile": profile, "duration_s": duration_s, "pack": pack, **keys}
    return parse(tomlfile.Table(data, Path("test.toml")))
