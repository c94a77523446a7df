"""Boots a normal build on an emulated board, with a small module of measuring code attached."""

import json
from typing import Any

from evencell.config.boardfile import BoardFile
from evencell.deploy import builder
from evencell.deploy.compiler import compile_source
from evencell.errors import EvencellError
from evencell.sim.scenario import Scenario
from evencell.targets.emulator import EmulatedBoard, emulate

_ESTIMATES_WITHIN_S = 40
_ATTACH = b"gc.collect();cost=gc.mem_free();import probe;probe.attach(app);gc.collect();cost-=gc.mem_free();"


def probed(
    scenario: Scenario, board_file: BoardFile, probe: str, stored: dict[str, bytes] | None = None
) -> tuple[EmulatedBoard, int]:
    """The board, and its build's size. `probe` is the source of a module with `attach(app)`."""
    board = emulate(scenario, board=board_file)
    files = builder.build(board.configuration)
    additions = {
        "main.py": files["main.py"].replace(b"app.run()", _ATTACH + b"app.run()"),
        "probe.mpy": compile_source(probe, "probe", False),
    }
    board.install(files | additions | (stored or {}))
    return board, sum(map(len, files.values()))


def read_out(board: EmulatedBoard, name: str) -> tuple[int, int, int]:
    """Stop the firmware. Returns that variable of the probe, the heap's size, and what the probe takes."""
    board.interrupt()
    value, total, cost = board.execute(f"print(probe.{name}, gc.mem_alloc() + gc.mem_free(), cost)").split()
    return int(value), int(total), int(cost)


def ask(board: EmulatedBoard, command: str) -> dict[str, Any]:
    *lines, last = board.command(f"json {command}")
    if last != "ok":
        raise EvencellError(f"`{command}` failed on the emulated board: {last}")
    return json.loads(lines[-1])


def wait_for_estimates(board: EmulatedBoard) -> None:
    board.run_until(lambda: board.plant.outputs["discharge"], _ESTIMATES_WITHIN_S)
    while ask(board, "status")["soc"] is None:
        if board.time_s > _ESTIMATES_WITHIN_S:
            raise EvencellError("the emulated board gave no state of charge")
        board.run(1)
