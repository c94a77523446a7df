"""The emulated Pico behind a pseudo-terminal."""

import select
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from evencell.sim.scenario import Scenario, load_scenario
from evencell.targets.emulator.pico import EmulatedPico
from evencell.targets.pty_port import PtyPort

_SLICE_S = 0.01
_MOST_UNREAD = 4096


@contextmanager
def serve(scenario: Scenario | str | Path, monitors: bool = True, flashed: bool = False) -> Iterator[str]:
    """Yields the serial port of a new Pico: MicroPython alone, or with the scenario's build if `flashed`."""
    pico = EmulatedPico(scenario if isinstance(scenario, Scenario) else load_scenario(scenario), monitors)
    if flashed:
        pico.install()
    with serving(pico) as port:
        yield port


@contextmanager
def serving(pico: EmulatedPico) -> Iterator[str]:
    """Runs the board in a thread. If the emulator fails, the port closes, and leaving raises the cause."""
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


def _relay(pico: EmulatedPico, port: PtyPort, leave: threading.Event) -> None:
    """Never faster than real time. The host's input waits for the board, as it does on USB."""
    chip = pico.chip
    while not leave.is_set():
        due = time.monotonic() - pico.time_s
        if chip.unread < _MOST_UNREAD:
            chip.type(port.read())
        pico.step(_SLICE_S)
        port.write(bytes(chip.output))
        chip.output.clear()
        ahead_s = due + pico.time_s - time.monotonic()
        if ahead_s > 0:
            select.select([] if chip.unread else [port], [], [], ahead_s)
