"""Plays a scenario's events into the plant."""

import functools
import heapq
import itertools
import math
from collections.abc import Callable

from evencell.sim.cycler import Cycler
from evencell.sim.equipment import Allowed, Demand, Equipment, refuse_listening
from evencell.sim.inverter import Inverter
from evencell.sim.pack.plant import Plant
from evencell.sim.parts.can import CanBus
from evencell.sim.scenario import Event, Fault, Scenario

POWER_CUT_S = 1.0  # of a power_cycle without for_s
_FROM_POWER_UP = ("temperature_c", "mains_hz")
_MOMENTARY = ("power_cycle", "hang", "monitor_reset", "can_controller_reset", "current_sensor_reset")


class Timeline:
    """The board powers up before time 0, so that it has measured the pack by then.

    A temperature or a lasting fault given for time 0 is there from power-up.
    """

    def __init__(
        self,
        scenario: Scenario,
        plant: Plant,
        on_fault: Callable[[Fault, float | None], None],
        allowed: Allowed | None = None,
        can: CanBus | None = None,
    ) -> None:
        protocol = scenario.profile.inverter and scenario.profile.inverter.protocol
        self.inverter = Inverter(protocol, can, plant) if protocol and can else None
        allowed = self.inverter.allowed if self.inverter else allowed
        if not allowed:
            refuse_listening(scenario)
        self.zero_us = 1_000_000 * (3 + len(scenario.profile.chips) // 8)
        self._plant = plant
        self._on_fault = on_fault
        self._queue: list[tuple[float, int, Callable[[], None]]] = []
        self._order = itertools.count()
        self.alarm = plant.clock.alarm(self._ring)
        self.equipment = Equipment(plant, allowed)
        self.cycler = scenario.cycling and Cycler(
            scenario.cycling, scenario.profile, plant, self.equipment, self.zero_us
        )
        for event in scenario.events:
            if not event.at_s:
                for name in event.conditions.keys() & _FROM_POWER_UP:
                    plant.set_condition(name, event.conditions[name])
                if event.fault and event.fault.kind not in _MOMENTARY:
                    plant.set_fault(event.fault, True)
                    self._at(self.zero_us + 1, functools.partial(self.end_fault, event.fault))
            self._at(self.zero_us + round(event.at_s * 1e6), functools.partial(self.begin, event))

    def begin(self, event: Event) -> None:
        """`for_s` is the fault's, if the event has one; otherwise the conditions go back."""
        plant, now_us = self._plant, self._plant.clock.now_us
        conditions = {name: value for name, value in event.conditions.items() if name != "current_a"}
        before = {name: plant.conditions[name] for name in conditions}
        end = functools.partial(self._set, before, self.equipment.demand if event.sets_current else None)
        demand = Demand(
            event.conditions.get("current_a", 0.0),
            event.charge_v or math.inf,
            event.obeys_after_s,
            event.current_log,
            now_us,
        )
        self._set(conditions, demand if event.sets_current else None)
        if event.fault:
            plant.set_fault(event.fault, True)
            self._on_fault(event.fault, event.for_s)
            end = functools.partial(self.end_fault, event.fault)
        if event.for_s:
            self._at(now_us + event.for_s * 1e6, end)

    def end_fault(self, fault: Fault) -> None:
        """Unless it has ended already. Its equal, begun by another event, is not the same fault."""
        if any(each is fault for each in self._plant.faults):
            self._plant.set_fault(fault, False)

    def _set(self, conditions: dict[str, float], demand: Demand | None) -> None:
        if demand:
            self.equipment.connect(demand)
        for name, value in conditions.items():
            self._plant.set_condition(name, value)

    def _at(self, due_us: float, action: Callable[[], None]) -> None:
        heapq.heappush(self._queue, (due_us, next(self._order), action))
        self.alarm.set(self._queue[0][0])

    def _ring(self) -> None:
        action = heapq.heappop(self._queue)[2]
        if self._queue:
            self.alarm.set(self._queue[0][0])
        action()
