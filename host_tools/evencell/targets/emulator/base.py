"""What the emulated boards share: a chip wired to a scenario's plant, and ways to drive its console."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Generic, Protocol, TypeVar

from evencell.config.boardfile import BoardFile, load_board
from evencell.config.configuration import Configuration
from evencell.config.wiring import PinId
from evencell.deploy import builder
from evencell.errors import EvencellError, InputError
from evencell.sim.clock import Clock
from evencell.sim.harness import Harness
from evencell.sim.mcu.base import ADC_FULL_SCALE
from evencell.sim.pack.plant import Plant
from evencell.sim.scenario import Fault, Scenario
from evencell.sim.timeline import POWER_CUT_S, Timeline

INPUT_ROLES = ("drdy", "trip", "short_circuit", "zero_cross")
_HANG_S = 3600.0


class AnyChip(Protocol):
    """A microcontroller with its image and console, and nothing on its pins."""

    output: bytearray
    on_reset: Callable[[str], None]

    @property
    def now_us(self) -> float: ...
    @property
    def unread(self) -> int: ...
    def type(self, data: bytes) -> None: ...
    def pause(self) -> None: ...
    def run(self, us: float) -> None: ...
    def idle(self, us: float) -> None: ...
    def reset(self, cause: str) -> None: ...
    def load_files(self, files: dict[str, bytes]) -> None: ...
    def files(self) -> dict[str, bytes]: ...


class AnyWiring(Protocol):
    """What joins such a chip to a harness."""

    @property
    def spi(self) -> Any: ...
    def sync(self) -> None: ...
    def reset(self) -> None: ...
    def inputs_changed(self) -> None: ...
    def connect(self, pin: PinId, level: Callable[[], int]) -> None: ...
    def listen(self, pin: PinId, listener: Callable[[int], None]) -> None: ...


_Chip = TypeVar("_Chip", bound=AnyChip)
_Wiring = TypeVar("_Wiring", bound=AnyWiring)


def board_file(board: BoardFile | str, port: str | None = None) -> BoardFile:
    found = load_board(board)
    if port not in (None, found.port):
        raise InputError(f"{found.name} is an {found.port} board, but this emulator is for {port} boards")
    return found


def adc_code(share: float, noise: float) -> int:
    return min(max(round(share * ADC_FULL_SCALE + noise), 0), ADC_FULL_SCALE)


class EmulatedBoard(ABC, Generic[_Chip, _Wiring]):
    """Starts as a new board: MicroPython and no files. Time moves only inside its methods."""

    NAME: str
    PIN_NAME: str  # a pattern, with the name that the firmware uses as its group

    def __init__(
        self,
        scenario: Scenario,
        monitors: bool,
        board: BoardFile,
        chip: _Chip,
        wire: Callable[[_Chip, Harness, int], _Wiring],
    ) -> None:
        self.configuration = Configuration(board, scenario.profile)
        self.chip = chip
        self.clock = Clock()
        self.plant = Plant(scenario, self.clock, monitors)
        self.harness = Harness(self.configuration, self.plant)
        self.wiring = wire(chip, self.harness, scenario.plant.seed)
        self.timeline = Timeline(scenario, self.plant, self._on_fault, can=self.harness.can)
        self.plant.on_trip = self.wiring.inputs_changed
        self.resets: list[str] = []
        self.chip.on_reset = self._on_reset
        self._stall: tuple[str, float] | None = None  # the fault that stops the CPU, and until when

    @property
    def time_s(self) -> float:
        """Since the emulator started."""
        return self.chip.now_us / 1e6

    @property
    @abstractmethod
    def awake_us(self) -> float:
        """How long the CPU has not been asleep, since the emulator started."""

    @property
    def wire_us(self) -> float:
        """How long the monitors' SPI bus or ring has been busy, since the emulator started."""
        return (self.harness.ring or self.wiring.spi).wire_us

    def step(self, most_s: float) -> None:
        """Run for a moment of the host's time."""
        us = max(min(most_s * 1e6, self.clock.next_us - self.chip.now_us), 1)
        if self._stall:
            self._stand_still(us)
        else:
            try:
                self.chip.run(us)
            except NotImplementedError as error:
                raise EvencellError(f"the emulated {self.NAME} does not model this: {error}") from None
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
                resets = f", and was reset by {', '.join(self.resets[-3:])}" if self.resets else ""
                raise EvencellError(
                    f"the emulated {self.NAME} did not get there in {within_s} s; it said {said!r}{resets}"
                )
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
            raise EvencellError(f"on the emulated {self.NAME}: {failure}")
        return printed

    def install(self, files: dict[str, bytes] | None = None) -> None:
        """Put a build, by default the scenario's, straight into the flash of a board that has yet to run."""
        self.chip.load_files(files or builder.build(self.configuration))

    def files(self) -> dict[str, bytes]:
        """What the filesystem holds, by path."""
        return self.chip.files()

    def press_reset(self) -> None:
        self.chip.reset("button")

    def watch(self, pin: PinId, listener: Callable[[int, float], None]) -> None:
        """At each edge of a plain output, such as "GP25" or "PA15", call `listener(level, time_us)`."""
        self.wiring.listen(self._pin(pin), lambda level: listener(level, self.chip.now_us))

    def connect(self, pin: PinId, level: Callable[[], int]) -> None:
        """Wire a spare input to something of your own, which is asked at each read."""
        self.wiring.connect(self._pin(pin), level)

    def _pin(self, pin: PinId) -> PinId:
        if found := re.fullmatch(self.PIN_NAME, str(pin)):
            return int(found[1]) if found[1].isdigit() else found[1]
        raise InputError(f"the emulated {self.NAME} has no pin {pin!r}")

    def _on_reset(self, cause: str) -> None:
        self._stall = None
        self.resets.append(cause)
        self.wiring.reset()

    def _on_fault(self, fault: Fault, for_s: float | None) -> None:
        if fault.kind in ("power_cycle", "hang"):
            seconds = for_s or (_HANG_S if fault.kind == "hang" else POWER_CUT_S)
            self._stall = (fault.kind, self.clock.now_us + seconds * 1e6)
            self.chip.pause()
        self.wiring.inputs_changed()

    def _stand_still(self, us: float) -> None:
        assert self._stall
        kind, until_us = self._stall
        if kind == "power_cycle":
            self.chip.reset("power_on")
            self._stall = ("off", until_us)
        self.chip.idle(max(min(us, until_us - self.chip.now_us), 0))
        if self.chip.now_us >= until_us:
            self._stall = None
