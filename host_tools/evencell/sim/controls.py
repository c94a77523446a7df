"""What a test can do to a simulated pack and see of it, on the bench and on a virtual board alike."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeVar

from evencell.config import tomlfile
from evencell.errors import InputError
from evencell.sim.pack.plant import Plant
from evencell.sim.scenario import FAULTS, LONGEST_S, Fault, read_event
from evencell.sim.simulation import Simulation

_T = TypeVar("_T")
_LEAST_STEP_S = 1e-6  # the clock's resolution
_SOC_RANGE = (-0.2, 1.2)  # a cell can be driven beyond both ends


class Controls(ABC):
    """Times are simulated seconds. Readings are the pack's truth, and not what the firmware believes."""

    @abstractmethod
    def _reach(self, action: Callable[[Simulation], _T]) -> _T:
        """Carry out `action` while the firmware stands still."""

    @abstractmethod
    def _pass(self, seconds: float) -> None: ...

    @property
    def time_s(self) -> float:
        """The scenario's time."""
        return self._reach(lambda simulation: simulation.time_s)

    # Time

    def run(self, seconds: float) -> None:
        self._pass(tomlfile.given({"seconds": seconds}, "run").number("seconds", 0, LONGEST_S))

    def run_until(self, condition: Callable[[], object], within_s: float = 30, step_s: float = 0.05) -> float:
        """Look at `condition()` every `step_s` until it holds, or fail. Returns how long that took."""
        __tracebackhide__ = True
        _check_watch("run_until", condition, within_s=within_s, step_s=step_s)
        began_s = self.time_s
        while not condition():
            if self.time_s - began_s >= within_s:
                raise AssertionError(f"the condition did not come true within {within_s} s")
            self._pass(step_s)
        return self.time_s - began_s

    def always(self, condition: Callable[[], object], for_s: float, step_s: float = 0.05) -> None:
        """Run for `for_s`, and fail unless `condition()` holds after every `step_s`."""
        __tracebackhide__ = True
        _check_watch("always", condition, for_s=for_s, step_s=step_s)
        end_s = self.time_s + for_s
        while self.time_s < end_s:
            self._pass(step_s)
            if not condition():
                raise AssertionError(f"the condition was false at {self.time_s:.2f} s")

    # Changes

    def set(self, **conditions: Any) -> None:
        """Change conditions now. The keys are those of a scenario's event, such as `current_a=-2`."""
        self._begin("set", conditions)

    def inject(self, kind: str, for_s: float | None = None, **details: Any) -> Fault:
        """Start one of a scenario's faults now. It lasts for `for_s`, or until it is mended."""
        fault = self._begin("inject", {"fault": kind, "for_s": for_s, **details})
        assert fault
        return fault

    def mend(self, fault: Fault | str) -> None:
        """End the fault that `inject` returned, or every fault of a kind."""
        if not isinstance(fault, Fault):
            tomlfile.given({"fault": fault}, "mend").text("fault", choices=FAULTS)

        def mend(simulation: Simulation) -> bool:
            found = [each for each in simulation.plant.faults if each is fault or each.kind == fault]
            for each in found:
                simulation.end_fault(each)
            return bool(found)

        if not self._reach(mend):
            raise InputError(f"mend: the pack has no such fault now: {getattr(fault, 'kind', fault)}")

    def set_cell(self, number: int, soc: float) -> None:
        """Put a cell, counted from 1 at the negative end, at a state of charge from 0 to 1."""
        given = tomlfile.given({"number": number, "soc": soc}, "set_cell")
        index = given.integer("number", 1, len(self.socs)) - 1
        soc = given.number("soc", *_SOC_RANGE)
        self._reach(lambda simulation: simulation.plant.set_soc(index, soc))

    def _begin(self, method: str, keys: dict[str, Any]) -> Fault | None:
        profile = self._reach(lambda simulation: simulation.scenario.profile)
        event = read_event(tomlfile.given(keys, method), profile)
        self._reach(lambda simulation: simulation.apply(event))
        return event.fault

    # Readings

    @property
    def volts(self) -> list[float]:
        """Each cell's terminal voltage."""
        return self._reach(lambda simulation: list(simulation.plant.now().volts))

    @property
    def spread_mv(self) -> float:
        volts = self.volts
        return 1000 * (max(volts) - min(volts))

    @property
    def socs(self) -> list[float]:
        """Each cell's state of charge, from 0 to 1."""
        return self._reach(lambda simulation: [cell.soc for cell in simulation.plant.now().cells])

    @property
    def current_a(self) -> float:
        """What flows through the pack's switches; positive when charging."""
        return self._reach(lambda simulation: simulation.plant.now().current_a)

    @property
    def switches(self) -> tuple[int, int]:
        """The charge and the discharge switch; 1 is closed."""
        return self._reach(lambda s: (s.plant.outputs["charge"], s.plant.outputs["discharge"]))

    @property
    def switching(self) -> bool:
        """Whether a stage switches, or a cell is bled, at this instant."""
        return self._reach(lambda s: s.plant.switching or _bleeding(s.plant))

    @property
    def gates_low(self) -> bool:
        """Whether every gate, bleed output and the drivers' enable are low."""
        return self._reach(lambda simulation: _gates_low(simulation.plant))

    @property
    def all_off(self) -> bool:
        """Whether the gates are low and both switches open."""
        return self.gates_low and self.switches == (0, 0)


def _bleeding(plant: Plant) -> bool:
    return any(chip.bleeding for chip in plant.stack.chips)


def _gates_low(plant: Plant) -> bool:
    return not (plant.gate_on or _bleeding(plant) or plant.outputs["enable"])


def _check_watch(method: str, condition: object, **times: float) -> None:
    given = tomlfile.given(times, method)
    if not callable(condition):
        given.fail("condition", f"must be a function, such as `lambda: bench.switching`, not {condition!r}")
    for key in times:
        given.number(key, _LEAST_STEP_S if key == "step_s" else 0, LONGEST_S)
