"""A virtual board: the firmware and a simulated pack behind a serial port, in real time."""

import math
import select
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from pathlib import Path
from queue import SimpleQueue
from typing import Any, Self, TypeVar

from evencell.config.boardfile import BoardFile, load_board
from evencell.config.configuration import Configuration
from evencell.deploy import builder
from evencell.errors import EvencellError, InputError
from evencell.sim.controls import Controls
from evencell.sim.equipment import refuse_listening
from evencell.sim.runtime import CPython
from evencell.sim.scenario import LONGEST_S, Event, Fault, Source, load_scenario
from evencell.sim.simulation import Simulation
from evencell.targets import micropython, virtual_rewire
from evencell.targets.pty_port import MOST_UNREAD, PtyPort
from evencell.targets.virtual_interpreter import Interpreter
from evencell.terminal import printable

_T = TypeVar("_T")
_STEP_S = 0.01  # of wall time, between looks at the port
_MOST_LAG_S = 0.2  # time lost beyond this is not made up


class _Stopped(BaseException):
    pass


class _Rewired(BaseException):
    pass


def _to_stderr(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)


@contextmanager
def serve(scenario: Source = "half-bridge-4s", **options: Any) -> Iterator[str]:
    """Run a `VirtualBoard`, with its options, for the length of a `with` block. Yields its port."""
    with VirtualBoard(scenario, **options) as board:
        board.announce()
        yield board.port


class VirtualBoard(Controls):
    """Runs in a thread from `with` on, and answers on `port`. `say` is given notices.

    Any thread may change and read its pack, with the bench's methods; `run` then waits for the time to pass.
    `simulation` is the bare model, and is not safe to change from another thread.
    """

    def __init__(
        self,
        scenario: Source = "half-bridge-4s",
        board: BoardFile | str | None = None,
        speed: float = 1,
        blank: bool = False,
        monitors: bool = True,
        say: Callable[[str], None] = _to_stderr,
    ) -> None:
        if not 0 < speed < math.inf:
            raise InputError(f"the speed must be a number above 0, not {speed:g}")
        self._scenario = load_scenario(scenario)
        self._board = load_board(board or self._scenario.board)
        configuration = Configuration(self._board, self._scenario.profile)
        missing = micropython.missing()
        if missing and blank:
            raise EvencellError(f"a blank board needs MicroPython, but {missing}")
        if not missing:
            refuse_listening(self._scenario)
        files = {} if blank or missing else builder.build(configuration)
        self._speed, self._monitors, self._say = speed, monitors, say
        self._pty = PtyPort()
        self.port = self._pty.name
        self._started, self._stopping = threading.Event(), threading.Event()
        self._interpreter = None
        if missing:
            self._started.set()
        else:
            self._interpreter = Interpreter(self._board, files, self._pty, speed, self._on_boot)
        self._failure: BaseException | None = None
        self._due = 0.0
        self._errands: SimpleQueue[tuple[Callable[[Simulation], Any], Future[Any]]] = SimpleQueue()
        self._thread = threading.Thread(target=self._live, daemon=True)
        self._wire()

    def __enter__(self) -> Self:
        self._thread.start()
        try:
            self._started.wait()
            if self._failure:
                raise self._failure
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def image(self) -> Path:
        """The file that holds the board's flash, for as long as the board runs."""
        assert self._interpreter
        return self._interpreter.image

    @property
    def failures(self) -> list[str]:
        """What would have damaged real hardware."""
        return self.simulation.failures

    def announce(self) -> None:
        """Say so if this is less than a whole board."""
        if not self._interpreter:
            self._say(
                f"{micropython.missing()}. The firmware runs under CPython instead: its console works, "
                "but there is no REPL, so mpremote and `evencell flash` do not."
            )

    def wait(self) -> None:
        """Until the board fails or is closed."""
        self._stopping.wait()
        if self._failure:
            raise self._failure

    def close(self) -> None:
        """To a client, this is the cable being pulled."""
        self._stopping.set()
        self._thread.join()

    def _reach(self, action: Callable[[Simulation], _T]) -> _T:
        done: Future[_T] = Future()
        self._errands.put((action, done))
        while self._thread.is_alive() and not done.done():
            wait([done], _MOST_LAG_S)
        if not done.done():
            raise self._failure or EvencellError("the virtual board is not running; use it in a `with` block")
        return done.result()

    def _pass(self, seconds: float) -> None:
        passed = threading.Event()

        def set_alarm(simulation: Simulation) -> Simulation:
            def ring() -> None:
                simulation.clock.remove(alarm)
                passed.set()

            alarm = simulation.clock.alarm(ring)
            alarm.set(simulation.clock.now_us + seconds * 1e6)
            return simulation

        watched = self._reach(set_alarm)
        while not passed.wait(_MOST_LAG_S):
            if self._reach(lambda simulation: simulation) is not watched:
                raise EvencellError("the virtual board was flashed with another profile, and has a new pack")

    def _run_errands(self) -> None:
        while not self._errands.empty():
            action, done = self._errands.get()
            try:
                done.set_result(action(self.simulation))
            except Exception as error:
                done.set_exception(error)

    def _wire(self) -> None:
        interpreter = self._interpreter
        runtime = (lambda _: interpreter) if interpreter else CPython
        self.simulation = Simulation(self._scenario, runtime, self._board)
        if not self._monitors:
            self.simulation.apply(Event(0, fault=Fault("monitor_silent")))
        self._reported = 0
        self._pace = self.simulation.clock.alarm(self._keep_pace)
        self._pace.set(0)
        chassis = self.simulation.chassis
        planned_us = chassis.calm_until_us
        chassis.calm_until_us = lambda: min(planned_us(), self._pace.due_us)  # an errand may inject a hang

    def _live(self) -> None:
        try:
            while True:
                try:
                    with self.simulation as simulation:
                        while True:
                            simulation.run_to(simulation.time_s + LONGEST_S)
                except _Rewired:
                    self._wire()
        except _Stopped:
            pass
        except BaseException as failure:
            self._failure = failure
        finally:
            if self._interpreter:
                self._interpreter.remove()
            self._pty.close()
            self._stopping.set()
            self._started.set()

    def _on_boot(self, flashed: dict[str, Any] | None) -> None:
        self._started.set()
        if not flashed or "STAGES" not in flashed:
            return
        if virtual_rewire.suits(self.simulation.configuration, flashed):
            return
        name = f"{flashed.get('PROFILE')} for {flashed.get('BOARD')}"
        try:
            self._scenario, self._board = virtual_rewire.rewired(self._scenario, self._board, flashed)
        except (EvencellError, KeyError, TypeError) as error:
            raise EvencellError(
                f"cannot simulate the flashed build, {name}: {error}. "
                "Start `evencell board` with a scenario and a --board that use the same files"
            ) from None
        self._say(f"Flashed with {name}: connected a new pack of {self._scenario.profile.cells} cells.")
        raise _Rewired

    def _keep_pace(self) -> None:
        """A clock alarm: holds simulated time back to the wall clock's, and serves the port meanwhile."""
        step_s = min(_STEP_S, 1 / self._speed)
        self._pace.set(self.simulation.clock.now_us + max(1e6 * step_s * self._speed, 1))
        violations = self.simulation.plant.violations
        for violation in violations[self._reported :]:
            self._say(f"This would damage real hardware: {violation}")
        self._reported = len(violations)
        if self._stopping.is_set():
            raise _Stopped
        self._run_errands()
        if self._interpreter and self._interpreter.idle:
            self._due = time.monotonic()
            return
        self._due = max(self._due + step_s, time.monotonic() - _MOST_LAG_S)
        relay = self._interpreter.relay if self._interpreter else self._relay_to_cpython
        relay(0)
        while (wait_s := self._due - time.monotonic()) > 0:
            relay(wait_s)

    def _relay_to_cpython(self, wait_s: float) -> None:
        serial = self.simulation.chassis.serial
        self._pty.write(serial.take())
        room = len(serial.received) < MOST_UNREAD
        select.select([self._pty] * room, [], [], wait_s)
        if room:
            serial.received.extend(self._pty.read())
