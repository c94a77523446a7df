"""Plays a scenario's events into the plant."""

import functools
import heapq
import itertools
from collections.abc import Callable

from evencell.sim.pack.plant import Plant
from evencell.sim.scenario import Event, Fault, Scenario

_FROM_POWER_UP = ("temperature_c", "mains_hz")
_MOMENTARY = ("power_cycle", "hang", "monitor_reset")


class Timeline:
    """The board powers up before time 0, so that it has measured the pack by then.

    A temperature or a lasting fault given for time 0 is there from power-up.
    """

    def __init__(
        self, scenario: Scenario, plant: Plant, on_fault: Callable[[Fault, float | None], None]
    ) -> None:
        self.zero_us = 1_000_000 * (3 + len(scenario.profile.chips) // 8)
        self._plant = plant
        self._on_fault = on_fault
        self._queue: list[tuple[float, int, Callable[[], None]]] = []
        self._order = itertools.count()
        self.alarm = plant.clock.alarm(self._ring)
        for event in scenario.events:
            if not event.at_s:
                for name in event.conditions.keys() & _FROM_POWER_UP:
                    plant.set_condition(name, event.conditions[name])
                if event.fault and event.fault.kind not in _MOMENTARY:
                    plant.set_fault(event.fault, True)
                    self._at(self.zero_us + 1, functools.partial(self.end_fault, event.fault))
            self._at(self.zero_us + round(event.at_s * 1e6), functools.partial(self.begin, event))

    def begin(self, event: Event) -> None:
        plant = self._plant
        before = {name: plant.conditions[name] for name in event.conditions}
        for name, value in event.conditions.items():
            plant.set_condition(name, value)
        if event.fault:
            plant.set_fault(event.fault, True)
            self._on_fault(event.fault, event.for_s)
        if event.for_s:
            self._at(
                plant.clock.now_us + event.for_s * 1e6, functools.partial(self._end, event.fault, before)
            )

    def end_fault(self, fault: Fault) -> None:
        """Unless it has ended already. Its equal, begun by another event, is not the same fault."""
        if any(each is fault for each in self._plant.faults):
            self._plant.set_fault(fault, False)

    def _end(self, fault: Fault | None, before: dict[str, float]) -> None:
        """`for_s` is the fault's, if the event has one; otherwise the conditions go back."""
        if fault:
            self.end_fault(fault)
        else:
            for name, value in before.items():
                self._plant.set_condition(name, value)

    def _at(self, due_us: float, action: Callable[[], None]) -> None:
        heapq.heappush(self._queue, (due_us, next(self._order), action))
        self.alarm.set(self._queue[0][0])

    def _ring(self) -> None:
        action = heapq.heappop(self._queue)[2]
        if self._queue:
            self.alarm.set(self._queue[0][0])
        action()
