"""Times a real build on the emulated Pico, by the emulator's clock.

Only main.py differs from a normal build: it raises a spare pin around App.tick, and another around App.scan.
"""

import json
import statistics
from collections.abc import Callable
from typing import Any

from evencell.deploy import builder
from evencell.errors import EvencellError
from evencell.sim.mcu.rp2 import CLOCK_HZ
from evencell.sim.scenario import Scenario
from evencell.targets.emulator import EmulatedPico

_TICK_PIN, _SCAN_PIN = 23, 25  # neither reaches the Pico's header
_REQUEST, _ANSWER, _READY = 0, 1, 2  # the watchdog's spare scratch words
_WEIGH_SCAN, _WEIGH_HEAP = 1, 2

_MAIN = f"""
import config, gc
from machine import Pin, mem32
from bms.app import App
from bms.ports.board import Board

app = App(config, Board(config))
tick, scan = app.tick, app.scan
in_tick, in_scan = Pin({_TICK_PIN}, Pin.OUT, value=0), Pin({_SCAN_PIN}, Pin.OUT, value=0)

def timed_scan(dt_ms, keep):
    in_scan(1)
    scan(dt_ms, keep)
    in_scan(0)

def weighed_scan(dt_ms, keep):
    before = gc.mem_alloc()
    scan(dt_ms, keep)
    mem32[0x40058010] = max(gc.mem_alloc() - before, 0)

def timed_tick(dt_ms):
    request = mem32[0x4005800C]
    app.scan = weighed_scan if request == {_WEIGH_SCAN} else timed_scan
    in_tick(1)
    tick(dt_ms)
    if request == {_WEIGH_HEAP}:
        gc.collect()
        mem32[0x40058010] = gc.mem_alloc()
    mem32[0x40058014] = app.pack.soc_ready
    in_tick(0)

app.tick = timed_tick
app.run()
"""


class _Rig:
    def __init__(self, scenario: Scenario, advance: Callable[[float], None]) -> None:
        self.pico = pico = EmulatedPico(scenario)
        self.ticks_ms: list[float] = []
        self.scans_ms: list[float] = []
        self.wire_ms: list[float] = []
        self._advance = advance
        self._rose: dict[int, tuple[float, float]] = {}
        files = builder.build(pico.configuration)
        self.code_bytes = sum(map(len, files.values()))
        pico.install(files | {"main.py": _MAIN.encode()})
        for pin in _TICK_PIN, _SCAN_PIN:
            pico.chip.rp2040.gpio[pin].add_listener(lambda level, _, pin=pin: self._edge(pin, level == 1))

    @property
    def scratch(self) -> list[int]:
        return self.pico.chip.rp2040.watchdog.scratch_data

    def busy_us(self) -> float:
        """How long the CPU has been awake."""
        return self.pico.chip.rp2040.core.cycles * 1e6 / CLOCK_HZ + self.pico.wiring.spi.skipped_us

    def run_ticks(self, count: int) -> None:
        """Ends just after a tick."""
        goal = len(self.ticks_ms) + count
        self.pico.run_until(lambda: len(self.ticks_ms) >= goal, 2 + count / 5)

    def ask(self, request: int) -> int:
        self.scratch[_REQUEST] = request
        self.run_ticks(1)
        self.scratch[_REQUEST] = 0
        return self.scratch[_ANSWER]

    def wait_for_estimates(self) -> None:
        self.pico.run_until(lambda: self.scratch[_READY], 30)
        self.run_ticks(1)

    def _edge(self, pin: int, high: bool) -> None:
        now = self.pico.chip.now_us, self.pico.wiring.spi.wire_us
        if high:
            self._rose[pin] = now
        elif rose := self._rose.pop(pin, None):
            (self.ticks_ms if pin == _TICK_PIN else self.scans_ms).append((now[0] - rose[0]) / 1000)
            if pin == _SCAN_PIN:
                self.wire_ms.append((now[1] - rose[1]) / 1000)
            else:
                self._advance(10 * self.pico.time_s)


def live_heap(scenario: Scenario, advance: Callable[[float], None]) -> dict[str, Any]:
    """Once every cell has an estimate."""
    rig = _Rig(scenario, advance)
    rig.wait_for_estimates()
    return {"cells": scenario.profile.cells, "code_bytes": rig.code_bytes, "heap_bytes": rig.ask(_WEIGH_HEAP)}


def measure(scenario: Scenario, advance: Callable[[float], None], seconds: int) -> dict[str, Any]:
    rig = _Rig(scenario, advance)
    pico = rig.pico
    rig.wait_for_estimates()
    pico.command("json stream on")
    pico.run_until(lambda: pico.plant.balancing, 15)
    rig.run_ticks(1)

    for spans in rig.ticks_ms, rig.scans_ms, rig.wire_ms:
        spans.clear()
    began_us, busy_us = pico.chip.now_us, rig.busy_us()
    pico.chip.output.clear()
    pico.chip.type(b"cells\r")
    rig.run_ticks(10 * seconds)
    cpu_pct = 100 * (rig.busy_us() - busy_us) / (pico.chip.now_us - began_us)
    scan_ms, wire_ms = statistics.mean(rig.scans_ms), statistics.mean(rig.wire_ms)
    result = {
        "profile": scenario.profile.name,
        "spi_khz": scenario.profile.hardware["spi_khz"],
        "scan_ms": round(scan_ms, 2),
        "worst_scan_ms": round(max(rig.scans_ms), 2),
        "wire_ms": round(wire_ms, 2),
        "scan_to_wire": round(scan_ms / wire_ms, 2),
        "worst_tick_ms": round(max(rig.ticks_ms), 1),
        "cpu_pct": round(cpu_pct, 1),
        "ticks_ms": [round(ms, 1) for ms in rig.ticks_ms],
        "telemetry_frames": _check_everything_ran(pico, scenario.profile.cells),
        "window_s": seconds,
        "code_bytes": rig.code_bytes,
    }
    result["scan_alloc_bytes"] = max(rig.ask(_WEIGH_SCAN) for _ in range(11))  # one of them is a quiet scan
    result["heap_kb"] = round(rig.ask(_WEIGH_HEAP) / 1000, 1)
    return result


def _check_everything_ran(pico: EmulatedPico, cells: int) -> int:
    """Returns the number of whole telemetry frames."""
    lines = pico.chip.output.decode().split("\r\n")[1:-1]
    frames = [json.loads(line) for line in lines if line.startswith("{")]
    checks = {
        "no `cells` reply": any(line.startswith(f"cell {cells}:") for line in lines),
        "no telemetry": frames,
        "balancing stopped": all(frame["balance"] == "balancing" for frame in frames),
        "a fault was raised": not any(frame["faults"] for frame in frames),
        "the board was reset": not pico.resets,
        "the plant was harmed": not pico.plant.violations,
    }
    if failed := [what for what, holds in checks.items() if not holds]:
        raise EvencellError(f"the run with {cells} cells does not count: {', '.join(failed)}")
    return len(frames)
