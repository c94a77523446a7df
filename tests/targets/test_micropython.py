"""The firmware on a real MicroPython interpreter."""

import os
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest

from evencell.config import paths
from evencell.config.boardfile import load_board
from evencell.config.configuration import Configuration
from evencell.deploy import builder
from evencell.sim.runtime import CPython
from evencell.sim.simulation import Simulation
from evencell.sim.trace import record
from evencell.targets import micropython
from evencell.targets.micropython import MicroPython
from rig import BOARDS, PORTS, UNEVEN, needs_micropython, scenario

pytestmark = needs_micropython

PROFILES = ["half-bridge-4s", "hierarchical-8s", "flyback-3s", "passive-16s"]
EVENTS = [
    {"at_s": 10, "current_a": -1.5},
    {"at_s": 14, "fault": "open_tap", "tap": 2, "for_s": 1},
    {"at_s": 22, "fault": "spi_noise", "rate": 0.05},
    {"at_s": 32, "fault": "hang"},
    {"at_s": 40, "fault": "power_cycle"},
]


@pytest.mark.parametrize("board", BOARDS)
@pytest.mark.parametrize("profile", PROFILES)
def test_both_interpreters_give_the_same_run(profile, board, leave_out):
    pack, results = scenario(profile, 50, board=board, event=EVENTS, **UNEVEN[profile]), []
    leave_out(builder.plan(Configuration(load_board(board), pack.profile)).without)
    for runtime in CPython, MicroPython:
        with Simulation(pack, runtime) as simulation:
            results.append(record(simulation))
    expected, found = results
    assert found.summary["crashes"] == found.summary["violations"] == []
    assert found.summary["resets"] == ["watchdog", "power_on"]
    assert found.columns["balancing"].sum() > 10
    assert found.faults == expected.faults
    for name, column in expected.columns.items():
        np.testing.assert_allclose(found.columns[name], column, atol=2e-4, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize("board", PORTS)
def test_both_interpreters_put_the_same_frames_on_the_can_bus_of_a_tesla_pack(board, leave_out):
    kinds = ["can_unplugged", "can_short", "current_sensor_reset", "monitor_silent"]
    events = [{"at_s": 2 + 3 * i, "fault": kind, "for_s": 1.5} for i, kind in enumerate(kinds)]
    events.append({"at_s": 1, "current_a": -40})
    pack, logs = scenario("tesla-12s", 25, board=board, event=events, voltage_v=[3.9, 3.8] * 6), []
    leave_out(builder.plan(Configuration(load_board(board), pack.profile)).without)
    for runtime in CPython, MicroPython:
        with Simulation(pack, runtime) as simulation:
            logs.append([])
            simulation.harness.can.listeners.append(lambda *frame: logs[-1].append(frame))
            simulation.run_to(25)
            assert simulation.plant.outputs["discharge"] and not simulation.failures
    assert len(logs[0]) > 100 and [frame[:2] for frame in logs[1]] == [frame[:2] for frame in logs[0]]
    expected, found = (np.frombuffer(b"".join(frame[2] for frame in log), "<i2") for log in logs)
    np.testing.assert_allclose(found, expected, atol=1)  # a reading may round the other way


def test_the_console_answers_alike(make_bench):
    benches = [make_bench(runtime=runtime) for runtime in (CPython, MicroPython)]
    for line in (
        "help",
        "status",
        "cells",
        "get",
        "set full_mv 9",
        "set full_mv +4100",
        "save",
        "faults",
        "nope",
    ):
        replies = [re.sub(r"heap_free +\d+", "", bench.console(line)) for bench in benches]
        assert replies[0] == replies[1]
    statuses = [bench.ask("status") | {"heap_free": 0} for bench in benches]
    assert statuses[0] == statuses[1]


def test_littlefs_keeps_old_or_new_with_the_power_cut_at_every_block_write():
    script = Path(__file__).with_name("littlefs_cuts.py")
    run = subprocess.run(
        [*micropython.COMMAND, "-X", "heapsize=8M", str(script)],
        env={**os.environ, "MICROPYPATH": str(paths.FIRMWARE)},
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert run.returncode == 0, run.stdout[-500:] + run.stderr
    ages = [int(saving) - int(found) for saving, found in map(str.split, run.stdout.splitlines())]
    assert len(ages) > 100
    assert set(ages) == {0, 1}
