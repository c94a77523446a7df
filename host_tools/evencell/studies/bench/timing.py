"""Times a real build on an emulated board, by the emulator's clock.

The shipped main.py runs whole. Just before its last line, a probe makes it raise a spare pin around
App.tick, and another around App.scan.
"""

import json
import statistics
from collections.abc import Callable
from typing import Any

from evencell.config.boardfile import BoardFile, load_board
from evencell.config.configuration import Configuration
from evencell.errors import EvencellError
from evencell.sim.scenario import Scenario
from evencell.studies.bench import heap
from evencell.studies.bench.probing import ask, probed, read_out, wait_for_estimates
from evencell.targets.emulator import EmulatedBoard

_WEIGHED_TICKS = 21  # a second for the probe to change over, and then at least one quiet scan
_SHORTEST_S = 10
_LONGEST_S = 60
_LONGEST_ROUND_S = 30  # in which the estimator reads every cell; below that, it takes a second for each

_PROBE = """
import gc
from machine import Pin
from bms import ports

in_tick, in_scan = [ports.pin(name, Pin.OUT, value=0) for name in {pins!r}]
most = 0

def attach(app):
    tick, scan = app.tick, app.scan

    def timed_scan(dt_ms, keep):
        in_scan(1)
        scan(dt_ms, keep)
        in_scan(0)

    def weighed_scan(dt_ms, keep):
        global most
        before = gc.mem_alloc()
        scan(dt_ms, keep)
        most = max(gc.mem_alloc() - before, most)

    def timed_tick(dt_ms):
        in_tick(1)
        tick(dt_ms)
        in_tick(0)

    def on_second():
        each_second()
        app.scan = timed_scan if app.console.period_s else weighed_scan if app.store.uptime_s > 5 else scan

    each_second = app.console.each_second
    app.tick, app.console.each_second = timed_tick, on_second
"""


class _Spans:
    """How long a pin was high each time, and how much of that the SPI bus was clocking."""

    def __init__(self, board: EmulatedBoard, pin: str, advance: Callable[[float], None]) -> None:
        self.high_ms: list[float] = []
        self.wire_ms: list[float] = []
        self._board, self._advance = board, advance
        self._rose: tuple[float, float] | None = None
        board.watch(pin, self._edge)

    def _edge(self, level: int, time_us: float) -> None:
        if not level and self._rose:
            self.high_ms.append((time_us - self._rose[0]) / 1000)
            self.wire_ms.append((self._board.wire_us - self._rose[1]) / 1000)
            self._advance(10 * self._board.time_s)
        self._rose = (time_us, self._board.wire_us) if level else None

    def wait_for(self, count: int) -> None:
        goal = len(self.high_ms) + count
        self._board.run_until(lambda: len(self.high_ms) >= goal, 2 + count / 5)


def _spare_pins(board: BoardFile, scenario: Scenario) -> list[str]:
    if board.port == "rp2":
        return ["GP23", "GP25"]  # off the header, which the larger circuits fill
    used = Configuration(board, scenario.profile).wiring.uses
    return [name for name in reversed(board.lists["address"]) if name not in used][:2]


def window_s(cells: int) -> int:
    """Long enough to hold the estimator's share of the work, which comes in one burst for all cells."""
    return min(max(cells, _SHORTEST_S), _LONGEST_ROUND_S)


def live_heap(scenario: Scenario, advance: Callable[[float], None]) -> dict[str, Any]:
    """On the emulated Pico."""
    return heap.measure(scenario, advance, "pico")


def measure(
    scenario: Scenario, advance: Callable[[float], None], seconds: int, board_name: str = "pico"
) -> dict[str, Any]:
    board_file = load_board(board_name)
    pins = _spare_pins(board_file, scenario)
    board, code_bytes = probed(scenario, board_file, _PROBE.format(pins=[*map(board_file.pin_id, pins)]))
    ticks, scans = (_Spans(board, pin, advance) for pin in pins)
    wait_for_estimates(board)
    board.run_until(lambda: board.plant.balancing, 15)
    board.command("json stream on")
    scans.wait_for(1)

    first_tick, first_scan = len(ticks.high_ms), len(scans.high_ms)
    began_us, awake_us = board.chip.now_us, board.awake_us
    board.chip.output.clear()
    board.chip.type(b"cells\r")
    ticks.wait_for(10 * seconds)
    while b"\r\nok\r\n" not in board.chip.output and seconds < _LONGEST_S:  # telemetry goes before the reply
        ticks.wait_for(10)
        seconds += 1
    cpu_pct = 100 * (board.awake_us - awake_us) / (board.chip.now_us - began_us)
    ticks_ms, scans_ms = ticks.high_ms[first_tick:], scans.high_ms[first_scan:]
    scan_ms, wire_ms = statistics.mean(scans_ms), statistics.mean(scans.wire_ms[first_scan:])
    frames = _check_everything_ran(board, scenario.profile.cells, seconds)

    board.command("stream off")
    ticks.wait_for(_WEIGHED_TICKS)
    free = ask(board, "status")["heap_free"]
    scan_alloc, total, cost = read_out(board, "most")
    return {
        "profile": scenario.profile.name,
        "spi_khz": scenario.profile.hardware["spi_khz"],
        "scan_ms": round(scan_ms, 2),
        "worst_scan_ms": round(max(scans_ms), 2),
        "wire_ms": round(wire_ms, 2),
        "scan_to_wire": round(scan_ms / wire_ms, 2),
        "worst_tick_ms": round(max(ticks_ms), 1),
        "cpu_pct": round(cpu_pct, 1),
        "ticks_ms": [round(ms, 1) for ms in ticks_ms],
        "telemetry_frames": frames,
        "window_s": seconds,
        "code_bytes": code_bytes,
        "scan_alloc_bytes": scan_alloc,
        "heap_kb": round((total - free - cost) / 1000, 1),
    }


def _check_everything_ran(board: EmulatedBoard, cells: int, seconds: int) -> int:
    """Returns the number of whole telemetry frames."""
    lines = board.chip.output.decode().split("\r\n")[1:-1]
    frames = [json.loads(line) for line in lines if line.startswith("{")]
    checks = {
        "no `cells` reply": any(line.startswith(f"cell {cells}:") for line in lines),
        "telemetry was dropped": len(frames) >= seconds - 1 and not any(frame["dropped"] for frame in frames),
        "balancing stopped": all(frame["balance"] == "balancing" for frame in frames),
        "a fault was raised": not any(frame["faults"] for frame in frames),
        "the board was reset": not board.resets,
        "the plant was harmed": not board.plant.violations,
    }
    if failed := [what for what, holds in checks.items() if not holds]:
        raise EvencellError(f"the run with {cells} cells does not count: {', '.join(failed)}")
    return len(frames)
