"""Short ways to write the scenarios that the tests put on `evencell.Bench`, and to look at them."""

import csv
import itertools
from pathlib import Path

import pytest

from evencell.config import tomlfile
from evencell.sim.scenario import parse
from evencell.targets import micropython

BOARDS = ["pico", "pybv11", "nucleo-f446re"]
PORTS = ["pico", "pybv11"]
EVERY_BOARD = [*BOARDS, "nucleo-f429zi", "nucleo-f413zh"]
MISMATCHED = [3.9, 3.8, 3.6, 3.5]
LEVEL = [3.7] * 4
# Uneven enough for each profile's circuit to start within seconds. Without the mains, the charger equalizes.
UNEVEN = {
    "passive-16s": {"voltage_v": [3.55, 3.42] * 8},
    "half-bridge-4s": {},
    "hierarchical-8s": {"voltage_v": [3.5, 3.6, 3.5, 3.6, 3.7, 3.8, 3.7, 3.8]},
    "flyback-3s": {"soc_pct": [50, 60, 70]},
    "charger-5s": {"voltage_v": [3.9, 3.7, 3.7, 3.7, 3.5]},
    "home-16s": {"voltage_v": [3.47, 3.4] * 8},
    "tesla-12s": {"voltage_v": [3.9, 3.8] * 6},
}
PASSIVE = "passive-16s"
NCR, LFP = {"cell": "ncr18650pf"}, {"cell": "a123-26650"}
PLUGGED = [{"at_s": 0, "mains_v": 100}]
OPEN, CHARGE_ONLY, DISCHARGE_ONLY, CLOSED = (0, 0), (1, 0), (0, 1), (1, 1)  # a bench's switches
_PACK_KEYS = ("voltage_v", "soc_pct", "cell", "capacity_ah")

needs_micropython = pytest.mark.skipif(bool(micropython.missing()), reason=micropython.missing())


def scenario(profile="half-bridge-4s", duration_s=60, **keys):
    """Keys of [pack] and of the top level alike, as keywords."""
    pack = {key: keys.pop(key) for key in _PACK_KEYS if key in keys}
    if "soc_pct" not in pack:
        pack.setdefault("voltage_v", MISMATCHED)
    data = {"profile": profile, "duration_s": duration_s, "pack": pack, **keys}
    return parse(tomlfile.Table(data, Path("test.toml")))


def at_celsius(celsius):
    return [{"at_s": 0, "temperature_c": celsius}]


def openings_s(bench, switch, for_s):
    """The times at which this switch opens, 0 being the charge switch."""
    seen = [(bench.time_s, bench.switches[switch])]
    bench.always(lambda: seen.append((bench.time_s, bench.switches[switch])) or True, for_s, step_s=0.25)
    return [time_s for (_, before), (time_s, now) in itertools.pairwise(seen) if before > now]


def trips(bench):
    return [name for name, _ in bench.log if name != "reset"]


def switching(bench):
    """The bench, once its stage has started."""
    bench.run_until(lambda: bench.switching)
    return bench


def csv_rows(path):
    with Path(path).open(newline="") as file:
        return list(csv.DictReader(file))
