"""A plant, a board and the firmware, stepped together.

The firmware keeps its own endless loop, so it runs in a thread of its own. Only one of that thread and the
caller ever runs: the simulated clock hands control back when the time asked for is up.
"""

import threading
import traceback
from collections.abc import Callable, Sequence
from typing import Self

from evencell.config.boardfile import BoardFile, load_board
from evencell.config.configuration import Configuration
from evencell.config.rule import PRINTED
from evencell.errors import EvencellError
from evencell.sim.clock import NEVER, Clock
from evencell.sim.harness import Harness
from evencell.sim.mcu.base import CTRL_D, WAIT_STEP_US, Mcu
from evencell.sim.mcu.chassis import Chassis, Reset
from evencell.sim.mcu.rp2 import Rp2
from evencell.sim.mcu.stm32 import Stm32
from evencell.sim.pack.plant import Plant
from evencell.sim.runtime import CPython, Runtime, Seen
from evencell.sim.scenario import Event, Fault, Scenario
from evencell.sim.timeline import POWER_CUT_S, Timeline

_BOOT_US = 300_000
_ASK_AGAIN_S = 0.05


class _Closed(BaseException):
    pass


class Simulation:
    def __init__(
        self,
        scenario: Scenario,
        runtime: Callable[[Configuration], Runtime] = CPython,
        board: BoardFile | str | None = None,
    ) -> None:
        self.scenario = scenario
        self.configuration = Configuration(load_board(board or scenario.board), scenario.profile)
        self.clock = Clock()
        self.plant = Plant(scenario, self.clock)
        self.harness = Harness(self.configuration, self.plant)
        flaws = scenario.plant
        self.chassis = Chassis(self.configuration.board, self.harness, flaws.ticks_start_ms, flaws.seed)
        self.runtime = runtime(self.configuration)
        self.chassis.jitter_us = round(1000 * flaws.tick_jitter_ms)
        allowed = self.allowed_ma if self.runtime.has_probe else None
        self.timeline = Timeline(scenario, self.plant, self._on_fault, allowed, self.harness.can)
        self.mcu = self._new_mcu()
        self.plant.on_trip = lambda: self.mcu.inputs_changed()
        self.resets: list[str] = []
        self.crashes: list[str] = []  # tracebacks of exceptions that ended main.py
        self.at_repl = False
        self._rule_mistake: EvencellError | None = None
        self.chassis.on_traceback = self._blame_rule
        self._line = b""  # that the firmware is sending
        if "printing" in self.configuration.parts:
            self.chassis.on_output = self._show_prints

        self._pause = self.clock.alarm(self._hand_back)
        # The alarms that may disturb the firmware or probe it. Between them, a guest runs on unasked.
        self.watchers = [self._pause, self.timeline.alarm, self.timeline.equipment.alarm]
        self.watchers += [self.timeline.cycler.alarm] if self.timeline.cycler else []
        self.chassis.calm_until_us = lambda: min(2**53, *[alarm.due_us for alarm in self.watchers])
        self._turn = threading.Condition()
        self._running = False  # it is the firmware's turn
        self._thread: threading.Thread | None = None
        self._failure: BaseException | None = None
        self._interrupt = self.clock.alarm(self._run_interruptions)
        self._interruptions: list[Callable[[], None]] = []
        self._closing = False
        self._off_until_us = 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def time_s(self) -> float:
        """The scenario's time. Power-up is a few seconds before 0."""
        return (self.clock.now_us - self.timeline.zero_us) / 1e6

    @property
    def failures(self) -> list[str]:
        """What would have damaged real hardware, and the firmware's crashes."""
        return self.plant.violations + self.crashes

    def allowed_ma(self) -> Sequence[int]:
        """The charge and discharge current that the firmware allows: none while it is down."""
        running = self.mcu.alive and not self.at_repl and self.clock.now_us >= self.chassis.hung_until_us
        return self.runtime.allowed_ma() if running else Seen().allowed_ma

    def run_to(self, time_s: float) -> None:
        """After Ctrl-C, the simulation stands at some earlier time, and can go on from there."""
        if self._closing:
            raise EvencellError("this simulation is closed")
        if self._failure is None:
            self._pause.set(self.timeline.zero_us + round(time_s * 1e6))
            try:
                self._give_turn(True)
                if self._thread is None:
                    self._thread = threading.Thread(target=self._live, daemon=True)
                    self._thread.start()
                self._await_turn(False)
            except KeyboardInterrupt:
                while self._thread and self._thread.is_alive() and not self._await_turn(False, _ASK_AGAIN_S):
                    self.stop_early()  # from this thread, the running clock can miss it
                raise
        if self._failure is not None:
            raise self._failure

    def _give_turn(self, running: bool) -> None:
        with self._turn:
            self._running = running
            self._turn.notify()

    def _await_turn(self, running: bool, timeout_s: float | None = None) -> bool:
        with self._turn:
            return self._turn.wait_for(lambda: self._running == running, timeout_s)

    def stop_early(self) -> None:
        """From a clock alarm: make `run_to` return now."""
        self._pause.set(self.clock.now_us)

    def apply(self, event: Event) -> None:
        """Make an event happen now."""
        self.timeline.begin(event)

    def end_fault(self, fault: Fault) -> None:
        self.timeline.end_fault(fault)
        if fault.kind == "hang":
            self.chassis.hung_until_us = 0.0
        elif fault.kind == "power_cycle":
            self._off_until_us = 0.0

    def interrupt(self, action: Callable[[], None]) -> None:
        """Have `action` run inside the firmware, where it may raise, as soon as time moves."""
        self._interruptions.append(action)
        self._interrupt.set(self.clock.now_us)

    def close(self) -> None:
        self._closing = True
        self._pause.set(self.clock.now_us)
        if self._thread and self._thread.is_alive():
            self._give_turn(True)
            self._thread.join(10)
        self.runtime.close()

    def _blame_rule(self, trace: str) -> None:
        """With the user's own rule, a crash is a mistake to report, not a result. It ends the run."""
        if rule := self.configuration.profile.rule:
            self._rule_mistake = rule.mistake(trace)

    def _show_prints(self, piece: bytes) -> None:
        """What the user's rule prints on the console goes to the terminal too."""
        *lines, self._line = (self._line + piece).split(b"\r\n")
        for line in (line.decode(errors="replace") for line in lines):
            if line.startswith(PRINTED):
                print(line.removeprefix(PRINTED))

    def _new_mcu(self) -> Mcu:
        return (Rp2 if self.configuration.board.port == "rp2" else Stm32)(self.chassis)

    def _hand_back(self) -> None:
        if not self._closing:
            self._give_turn(False)
            self._await_turn(True)
        if self._closing:
            self.mcu.alive = False
            self._pause.set(self.clock.now_us)
            raise _Closed

    def _run_interruptions(self) -> None:
        if len(self._interruptions) > 1:
            self._interrupt.set(self.clock.now_us)
        self._interruptions.pop(0)()

    def _on_fault(self, fault: Fault, for_s: float | None) -> None:
        """The faults that strike the microcontroller. A hang ends with the watchdog, if not before."""
        if fault.kind == "power_cycle":
            self._off_until_us = max(self._off_until_us, self.clock.now_us + (for_s or POWER_CUT_S) * 1e6)
            self.interrupt(self._cut_power)
        elif fault.kind == "hang":
            self.chassis.hung_until_us = self.clock.now_us + for_s * 1e6 if for_s else NEVER
        elif self.mcu.alive:
            self.mcu.inputs_changed()

    def _cut_power(self) -> None:
        self.chassis.note_reset("power_on")
        if self.mcu.alive:
            self.mcu.reset("power_on")

    def _live(self) -> None:
        try:
            while True:
                try:
                    self._run_board()
                except Reset:
                    if self._closing:
                        return
                    self.resets.append(self.chassis.cause)
                if self._rule_mistake:
                    raise self._rule_mistake
                self.at_repl = False
                self.clock.advance(_BOOT_US)
                while self.clock.now_us < self._off_until_us:
                    self.clock.advance(WAIT_STEP_US)
                self.chassis.serial.received.clear()
                self.mcu = self._new_mcu()
        except _Closed:
            pass
        except BaseException as failure:
            self._failure = failure
            self._give_turn(False)

    def _run_board(self) -> None:
        """Until a hard reset. At the REPL, only Ctrl-D is understood."""
        serial = self.chassis.serial
        while True:
            try:
                self.runtime.boot(self.mcu)
            except KeyboardInterrupt:
                serial.sent += b"KeyboardInterrupt: \r\n"
            except EvencellError:
                raise
            except Exception:
                self.crashes.append(traceback.format_exc())
                self._blame_rule(self.crashes[-1])
            self.mcu.check_alive()
            if self._rule_mistake:
                raise self._rule_mistake
            self.at_repl = True
            serial.sent += b">>> "
            while CTRL_D not in serial.received:
                serial.received.clear()
                self.mcu.advance(WAIT_STEP_US)
            serial.received.clear()
            self.at_repl = False
            self.mcu.soft_reset()
