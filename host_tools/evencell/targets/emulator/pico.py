"""The emulated Pico wired to a scenario's plant, in this process."""

from collections.abc import Callable

from evencell.config.boardfile import load_board
from evencell.config.configuration import Configuration
from evencell.deploy import builder
from evencell.errors import EvencellError
from evencell.sim.clock import Clock
from evencell.sim.harness import Harness
from evencell.sim.pack.plant import Plant
from evencell.sim.scenario import Fault, Scenario
from evencell.sim.timeline import Timeline
from evencell.targets.emulator.chip import Chip
from evencell.targets.emulator.wiring import Wiring

_POWER_CUT_S = 1.0
_HANG_S = 3600.0


class EmulatedPico:
    """Starts as a new board: MicroPython and an empty filesystem. Time moves only inside its methods."""

    def __init__(self, scenario: Scenario, monitors: bool = True) -> None:
        self.configuration = Configuration(load_board("pico"), scenario.profile)
        self.chip = Chip()
        self.clock = Clock()
        self.plant = Plant(scenario, self.clock, monitors)
        self.harness = Harness(self.configuration, self.plant)
        self.wiring = Wiring(self.chip, self.harness, scenario.plant.seed)
        self.timeline = Timeline(scenario, self.plant, self._on_fault)
        self.plant.on_trip = self.wiring.pio.inputs_changed
        self.resets: list[str] = []
        self.chip.on_reset = self._on_reset
        self._stall: tuple[str, float] | None = None  # the fault that stops the CPU, and until when

    @property
    def time_s(self) -> float:
        """Since the emulator started."""
        return self.chip.now_us / 1e6

    def step(self, most_s: float) -> None:
        """Run for a moment of the host's time."""
        us = max(min(most_s * 1e6, self.clock.next_us - self.chip.now_us), 1)
        if self._stall:
            self._stand_still(us)
        else:
            try:
                self.chip.run(us)
            except NotImplementedError as error:
                raise EvencellError(f"the emulated Pico does not model this: {error}") from None
        self.wiring.sync()

    def run(self, seconds: float) -> None:
        end_s = self.time_s + seconds
        while self.time_s < end_s:
            self.step(end_s - self.time_s)

    def run_until(self, done: Callable[[], object], within_s: float = 10) -> None:
        end_s = self.time_s + within_s
        while not done():
            if self.time_s >= end_s:
                said = self.chip.output[-600:].decode(errors="replace")
                raise EvencellError(f"the emulated Pico did not get there in {within_s} s; it said {said!r}")
            self.step(0.01)

    def read_until(self, *endings: bytes, within_s: float = 10) -> str:
        """Take the console's output, through the first of these."""
        output = self.chip.output
        self.run_until(lambda: any(ending in output for ending in endings), within_s)
        end = min(output.index(ending) + len(ending) for ending in endings if ending in output)
        text = output[:end].decode(errors="replace")
        del output[:end]
        return text

    def command(self, line: str) -> list[str]:
        """The running firmware's reply, through `ok` or `error: ...`."""
        self.chip.type(line.encode() + b"\r")
        self.read_until(line.encode() + b"\r\n")
        lines: list[str] = []
        while not (lines and (lines[-1] == "ok" or lines[-1].startswith("error: "))):
            lines.append(self.read_until(b"\r\n").rstrip())
        return lines

    def interrupt(self) -> None:
        """Ctrl-C, and then into the raw REPL."""
        self.chip.output.clear()
        self.chip.type(b"\r\x03")
        self.read_until(b">>> ", b"raw REPL")
        self.chip.type(b"\x01")
        self.read_until(b"to exit\r\n>")

    def execute(self, code: str, within_s: float = 20) -> str:
        """At the raw REPL. Returns what the code printed."""
        self.chip.type(code.encode() + b"\x04")
        self.read_until(b"OK")
        printed = self.read_until(b"\x04", within_s=within_s)[:-1]
        if failure := self.read_until(b"\x04>")[:-2]:
            raise EvencellError(f"on the emulated Pico: {failure}")
        return printed

    def install(self, files: dict[str, bytes] | None = None) -> None:
        """Put a build, by default the scenario's, straight into the flash of a board that has yet to run."""
        self.chip.load_files(files or builder.build(self.configuration))

    def _on_reset(self, cause: str) -> None:
        self._stall = None
        self.resets.append(cause)
        self.wiring.reset()

    def _on_fault(self, fault: Fault, for_s: float | None) -> None:
        if fault.kind in ("power_cycle", "hang"):
            seconds = for_s or (_HANG_S if fault.kind == "hang" else _POWER_CUT_S)
            self._stall = (fault.kind, self.clock.now_us + seconds * 1e6)
            self.chip.pause()
        self.wiring.pio.inputs_changed()

    def _stand_still(self, us: float) -> None:
        assert self._stall
        kind, until_us = self._stall
        if kind == "power_cycle":
            self.chip.reset("power_on")
            self._stall = ("off", until_us)
        self.chip.idle(max(min(us, until_us - self.chip.now_us), 0))
        if self.chip.now_us >= until_us:
            self._stall = None
