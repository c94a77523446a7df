"""Makes an emulated board, and puts it behind a pseudo-terminal."""

import select
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from evencell.config.boardfile import BoardFile
from evencell.sim.scenario import Source, load_scenario
from evencell.targets.emulator.base import EmulatedBoard, board_file
from evencell.targets.emulator.pico import EmulatedPico
from evencell.targets.emulator.stm32.board import EmulatedStm32
from evencell.targets.pty_port import MOST_UNREAD, PtyPort

_SLICE_S = 0.01
_MOST_LAG_S = 0.5  # time lost beyond this is not made up


def emulate(
    scenario: Source,
    monitors: bool = True,
    board: BoardFile | str | None = None,
    image: str | Path | None = None,
) -> EmulatedPico | EmulatedStm32:
    """A new board of the kind that its board file asks for, by default the scenario's."""
    scenario = load_scenario(scenario)
    board = board_file(board or scenario.board)
    return (EmulatedPico if board.port == "rp2" else EmulatedStm32)(scenario, monitors, board, image)


@contextmanager
def serve(
    scenario: Source,
    monitors: bool = True,
    flashed: bool = False,
    board: BoardFile | str | None = None,
    image: str | Path | None = None,
) -> Iterator[str]:
    """Yields the serial port of a new board: MicroPython alone, or with the scenario's build if `flashed`."""
    emulated = emulate(scenario, monitors, board, image)
    if flashed:
        emulated.install()
    with serving(emulated) as port:
        yield port


@contextmanager
def serving(pico: EmulatedBoard) -> Iterator[str]:
    """Runs any board in a thread. If the emulator fails, the port closes, and leaving raises the cause."""
    leave = threading.Event()
    failures: list[Exception] = []

    def live() -> None:
        try:
            _relay(pico, port, leave)
        except Exception as failure:
            failures.append(failure)
            port.close()

    with PtyPort() as port:
        thread = threading.Thread(target=live, daemon=True)
        thread.start()
        try:
            yield port.name
        finally:
            leave.set()
            thread.join()
            if failures:
                raise failures[0]


def _relay(board: EmulatedBoard, port: PtyPort, leave: threading.Event) -> None:
    """Keeps to real time where it can. Input that the cable has yet to carry waits in the host."""
    chip = board.chip
    origin = time.monotonic() - board.time_s  # when the board's time would have been 0
    while not leave.is_set():
        if chip.unread < MOST_UNREAD:
            chip.type(port.read())
        board.step(_SLICE_S)
        port.write(bytes(chip.output))
        chip.output.clear()
        level = time.monotonic() - board.time_s
        origin = min(max(origin, level - _MOST_LAG_S), level + _SLICE_S)
        ahead_s = origin - level
        if ahead_s > 0:
            select.select([] if chip.unread else [port], [], [], ahead_s)
