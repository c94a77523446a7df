"""Measured on this computer: the simulator's speed, and memory over a long run on unix MicroPython."""

import functools
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from evencell.config.configuration import Configuration
from evencell.errors import EvencellError
from evencell.sim import trace
from evencell.sim.simulation import Simulation
from evencell.studies.bench.packs import unbalanced
from evencell.targets.micropython import MicroPython

HEAP_CAP_KIB = 384  # objects are twice their size on a board, and the simulator's stand-ins live there too
_SAMPLES = 48
_CYCLE_S = 3600

_MAIN = """
import config, gc, sys
from bms.app import App
from bms.ports.board import Board

app = App(config, Board(config))
tick, ticks = app.tick, 0

def weighed_tick(dt_ms):
    global ticks
    tick(dt_ms)
    ticks += 1
    if ticks >= {every} and not app.console.terminal.busy():
        ticks = 0
        gc.collect()
        sys.stdout.buffer.write(("heap %d %d\\n" % (gc.mem_alloc(), app.board.clock.ticks_ms())).encode())

app.tick = weighed_tick
app.run()
"""


def simulator_speed(duration_s: int, advance: Callable[[float], None]) -> dict[str, Any]:
    """Eight cells under CPython, by this process's CPU time, which other programs disturb least."""
    with Simulation(unbalanced(8, duration_s)) as simulation:
        began_s = time.process_time()
        summary = trace.record(simulation, advance).summary
        took_s = time.process_time() - began_s
    return {
        "cells": 8,
        "simulated_s": duration_s,
        "balancing_s": summary["balancing_s"],
        "times_real_time": round(simulation.clock.now_us / 1e6 / took_s),
    }


class _Weighed(MicroPython):
    def __init__(self, every_ticks: int, configuration: Configuration) -> None:
        super().__init__(configuration, HEAP_CAP_KIB)
        Path(self._folder.name, "main.py").write_text(_MAIN.format(every=every_ticks), encoding="utf-8")


def soak(duration_s: int, advance: Callable[[float], None]) -> dict[str, Any]:
    """Four cells that are cycled and balanced, with telemetry. The ticks wrap half way."""
    events = [
        {"at_s": at_s, "current_a": 0.5 if at_s % _CYCLE_S else -0.5}
        for at_s in range(0, duration_s, _CYCLE_S // 2)
    ]
    plant = {"ticks_start_ms": (2**30 - 500 * duration_s) % 2**30}
    scenario = unbalanced(4, duration_s, event=events, plant=plant)
    samples: list[tuple[int, int]] = []
    with Simulation(scenario, functools.partial(_Weighed, max(10 * duration_s // _SAMPLES, 1))) as simulation:
        serial = simulation.chassis.serial
        simulation.run_to(0)
        serial.take()
        serial.received.extend(b"json stream on\r")
        while simulation.time_s < duration_s:
            simulation.run_to(min(simulation.time_s + 60, duration_s))
            samples += [(int(a), int(b)) for a, b in re.findall(rb"heap (\d+) (\d+)\n", serial.take())]
            advance(simulation.time_s)
            if trouble := simulation.crashes + simulation.resets + simulation.plant.violations:
                raise EvencellError(f"the long run failed at {simulation.time_s:.0f} s: {trouble[0]}")
    live = [size for size, _ in samples]
    quarter = max(len(live) // 4, 1)
    return {
        "hours": round(duration_s / 3600, 3),
        "heap_cap_kib": HEAP_CAP_KIB,
        "crossed_tick_wrap": samples[-1][1] < samples[0][1],
        "live_bytes": live,
        "growth_bytes": max(live[-quarter:]) - max(live[quarter : 2 * quarter] or live),
    }
