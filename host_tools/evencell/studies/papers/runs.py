"""Runs of the firmware in the simulator. Each is kept until the code or data that made it changes."""

import functools
import hashlib
import json
import zipfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from evencell import config, output, sim
from evencell.config import paths
from evencell.errors import EvencellError
from evencell.sim import trace
from evencell.sim.result import Result
from evencell.sim.scenario import load_scenario
from evencell.sim.simulation import Simulation
from evencell.studies import parallel
from evencell.terminal import progress

_KEPT_COLUMNS = ("time_s", "current_a", "_v", "_soc", "_stage_a")  # by how their names end


class Run(NamedTuple):
    name: str
    scenario: str
    changes: Mapping[str, Any] = {}  # as for `evencell sim --set`


def results(runs: Iterable[Run], folder: Path) -> dict[str, Result]:
    """By name. Those that are not in `folder`, or are out of date, are simulated."""
    wanted = {run.name: run for run in runs}
    found = {name: result for name, run in wanted.items() if (result := _kept(run, folder))}
    missing = [run for name, run in wanted.items() if name not in found]
    if missing:
        print(f"simulating {', '.join(run.name for run in missing)}", flush=True)
        folder.mkdir(parents=True, exist_ok=True)
        total_s = sum(load_scenario(run.scenario, run.changes).duration_s for run in missing)
        with progress("simulating", total_s) as advance:
            parallel.run_all([functools.partial(_simulate, run, folder) for run in missing], {}, advance)
    return found | {run.name: _read(folder / f"{run.name}.npz")[1] for run in missing}


def _simulate(run: Run, folder: Path, advance: trace.Progress) -> None:
    origin = _origin(run)
    with Simulation(load_scenario(run.scenario, run.changes)) as simulation:
        result = trace.record(simulation, advance)
    if trouble := [*simulation.failures, *result.summary["faults"]]:
        raise EvencellError(f"the run {run.name} went wrong: {trouble[0]}")
    arrays: dict[str, Any] = {name: a for name, a in result.columns.items() if name.endswith(_KEPT_COLUMNS)}
    with output.replacing(folder / f"{run.name}.npz", "wb") as file:
        np.savez(file, origin=origin, summary=json.dumps(result.summary), **arrays)


def _kept(run: Run, folder: Path) -> Result | None:
    try:
        origin, result = _read(folder / f"{run.name}.npz")
    except (OSError, EOFError, KeyError, ValueError, zipfile.BadZipFile):  # missing, or cut short
        return None
    return result if origin == _origin(run) else None


def _read(path: Path) -> tuple[str, Result]:
    with path.open("rb") as file:
        arrays = dict(np.load(file))
    origin, summary = str(arrays.pop("origin")), json.loads(str(arrays.pop("summary")))
    return origin, Result(arrays, [], summary)


def _origin(run: Run) -> str:
    return f"{run!r} {_sources_digest()}"


@functools.cache
def _sources_digest() -> str:
    digest = hashlib.sha256()
    for root in paths.FIRMWARE, paths.BOARDS, *map(Path, [*sim.__path__, *config.__path__]):
        for path in sorted([*root.rglob("*.py"), *root.rglob("*.toml")]):
            digest.update(path.read_bytes())
    return digest.hexdigest()
