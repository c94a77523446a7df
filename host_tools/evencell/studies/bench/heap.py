"""How much heap a build leaves free on an emulated board: at rest, and at the worst moment of any reply."""

import json
import zlib
from collections.abc import Callable
from typing import Any

from evencell.config.boardfile import load_board
from evencell.config.configuration import Configuration
from evencell.deploy import builder
from evencell.errors import EvencellError
from evencell.sim.scenario import Scenario
from evencell.studies.bench.probing import ask, probed, read_out, wait_for_estimates

COMMANDS = (
    *(f"{form}{name}" for name in ("status", "cells", "faults", "get", "help") for form in ("", "json ")),
    "set balance_limit_h 47 precharge_ms 2100",
    "save",
    "files",
)

# Whenever the terminal has taken a new piece, or the flash is written, collect and see what is left.
_PROBE = """
import gc

least = 1 << 29

def attach(app):
    board = app.board
    send, write = board.send, board.write_file

    def weigh():
        global least
        gc.collect()
        least = min(least, gc.mem_free())

    def weighed_send(data, start):
        if not start:
            weigh()
        return send(data, start)

    def weighed_write(name, data):
        weigh()
        write(name, data)

    board.send, board.write_file = weighed_send, weighed_write
"""


def full_log(configuration: Configuration) -> dict[str, bytes]:
    """A stored state whose log has every entry, each as long as an entry can be."""
    profile = configuration.profile
    state = {
        "format": 1,
        "sequence": 1,
        "boot": 1000,
        "log": [[1000, 10**8 + n, "discharge_overcurrent", f"{n:064}"] for n in range(16)],
        "latched": {},
        "pack": [profile.cell.name, profile.cells, profile.capacity_mah],
        "soc": [5000 << 14 | 100] * profile.cells,
    }
    body = json.dumps(state, separators=(",", ":")).encode()
    return {"state.a": b"%08x %b" % (zlib.crc32(body), body)}


def measure(scenario: Scenario, advance: Callable[[float], None], board_name: str) -> dict[str, Any]:
    """With a full log, and JSON telemetry on."""
    configuration = Configuration(load_board(board_name), scenario.profile)
    board, code_bytes = probed(scenario, configuration.board, _PROBE, full_log(configuration))
    wait_for_estimates(board)
    free = ask(board, "status")["heap_free"]
    ask(board, "stream on")
    for number, command in enumerate(COMMANDS):
        advance(number)
        if (last := board.command(command)[-1]) != "ok":
            raise EvencellError(f"`{command}` failed on the emulated {board_name}: {last}")
    least, total, cost = read_out(board, "least")  # stopping stores the state
    if board.resets:
        raise EvencellError(f"the emulated {board_name} was reset")
    return {
        "cells": scenario.profile.cells,
        "code_bytes": code_bytes,
        "heap_bytes": total - free - cost,
        "free_bytes": free + cost,
        "least_free_bytes": least + cost,
        "estimated_least_free_bytes": builder.plan(configuration).heap_left,
    }
