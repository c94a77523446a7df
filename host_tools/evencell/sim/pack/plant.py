"""The physical pack: cells, power stage, switches and load. It knows the firmware only by its pins."""

import functools
import math
import random
from collections.abc import Callable, Sequence

from evencell.sim.clock import Clock
from evencell.sim.pack import converters
from evencell.sim.pack.cells import Cell
from evencell.sim.pack.fault_contactor import FaultContactor
from evencell.sim.pack.sensors import Sensors
from evencell.sim.scenario import Fault, Scenario
from evencell.sim.signals import Pattern

_STEP_US = 500_000  # the longest; any change of an input starts a new step at once
_TAPERING_STEP_US = 100_000  # a constant voltage would ring with longer ones, on LFP's steep end
_ROOM_C = 25.0
_PRECHARGE_TAU_S = 0.2
_PRECHARGED = 0.85  # of the pack's voltage; closing on less is an inrush
_LOAD_DECAY_S = 2.0
_MOST_VIOLATIONS = 20
_FAULT_INPUTS = {"short_circuit": "short_circuit", "trip": "stage_trip"}  # the fault that raises each


def _cells(scenario: Scenario, rng: random.Random) -> list[Cell]:
    flaws, count = scenario.plant, scenario.profile.cells
    scales = [1 + flaws.resistance_spread_pct / 100 * (i / (count - 1) - 0.5) for i in range(count)]
    rng.shuffle(scales)
    return [
        Cell(
            flaws.cell or scenario.profile.cell,
            scenario.capacity_ah[i],
            scenario.soc[i],
            scales[i] * (flaws.resistance_pct[i] / 100 if flaws.resistance_pct else 1),
            _ROOM_C + (flaws.warmer_c[i] if flaws.warmer_c else 0),
            flaws.link_mohm[i] / 1000 if flaws.link_mohm else 0,
        )
        for i in range(count)
    ]


class Plant:
    def __init__(self, scenario: Scenario, clock: Clock, monitors: bool = True) -> None:
        profile, flaws = scenario.profile, scenario.plant
        rng = random.Random(flaws.seed)
        self.clock = clock
        self._warmer_c = flaws.warmer_c or (0.0,) * profile.cells
        self.cells = _cells(scenario, rng)
        self.converter = converters.load(profile.topology.plant, profile.circuit, profile.cells)
        self._sensors = Sensors(scenario, clock, rng, monitors)
        self._sensors.show_temperature(_ROOM_C, self._warmer_c)
        self.stack, self.shunt = self._sensors.stack, self._sensors.shunt
        self.stack.complain = self.complain
        self.stack.before_conversion = self.settle
        self.stack.before_bleed_change = self._changing
        if self.shunt:
            self.shunt.before_access = self.settle

        self.conditions = {
            "current_a": 0.0,
            "temperature_c": _ROOM_C,
            "mains_v": 0.0,
            "mains_hz": 50.0,
            "charge_v": math.inf,
        }
        self.faults: list[Fault] = []
        self.outputs = {"enable": 0, "charge": 0, "discharge": 0, "precharge": 0}
        self.patterns: Sequence[Pattern] = ()
        self.switching = False  # whether any of those is pulsed
        self.violations: list[str] = []  # what would have damaged real hardware

        # Results, valid after `settle`.
        self.current_a = 0.0
        self.stage_a = [0.0] * profile.cells
        self.volts = [0.0] * profile.cells
        self.bleeding: list[int] = []
        self.balancing = False
        self.balanced_us = -1  # when a balancing gate last switched
        self.lost_j = 0.0  # by the balancer, in itself and in the cells
        self.peak_a = 0.0
        self.taken_j = self.given_j = 0.0  # by the balancer, at the cells' taps
        self.stage_as = [0.0] * profile.cells  # the sum of stage_a over time
        self.charged_as = self.discharged_as = 0.0  # through the pack's terminals

        self._load_range_mv = profile.hardware["load_range_mv"]
        self._has_precharge = profile.precharge
        self._leaks = [(cell, ma / 1000) for cell, ma in zip(self.cells, flaws.leak_ma, strict=False) if ma]
        self._lead_ohm = flaws.lead_mohm / 1000
        self._kinds: set[str] = set()
        self._forbidden = functools.lru_cache(256)(self.converter.forbidden)
        self._harm = ""
        self._tapering = False
        self._load_v = 0.0
        self._stepped_us = clock.now_us
        self._settled = False
        self._step_alarm = clock.alarm(self._changing)
        self.on_trip: Callable[[], None] = lambda: None  # for the board to look at its trip input
        self.on_fault: Callable[[set[str], str], None] = lambda *_: None  # the kinds now, and one that began
        self._trip_alarm = clock.alarm(lambda: self.on_trip())
        self.fault_contactor: FaultContactor | None = None
        if flaws.fault_hold_s is not None:
            raised = self._sensors.fault_raised
            self.fault_contactor = FaultContactor(clock, flaws.fault_hold_s, raised, self._contactor_moving)
            self.stack.before_clearing = self.fault_contactor.look
        self._changing()

    def complain(self, what: str) -> None:
        is_new = not any(seen.endswith(what) for seen in self.violations)
        if is_new and len(self.violations) < _MOST_VIOLATIONS:
            self.violations.append(f"{self.clock.now_us / 1e6:.3f} s after power-up: {what}")

    # Inputs

    def set_output(self, role: str, level: int) -> None:
        if self.outputs[role] != level:
            self._changing()
            self.outputs[role] = level
            if role == "discharge" and level:
                self._check_inrush("the discharge switch")

    def _contactor_moving(self, state: str) -> None:
        self._changing()
        if state == "closed" and self._conducts("discharge"):
            self._check_inrush("the fault contactor")

    def _check_inrush(self, switch: str) -> None:
        if self._has_precharge and self._load_v < _PRECHARGED * sum(self.volts):
            self.complain(f"{switch} closed on an uncharged load")

    def set_gates(self, patterns: Sequence[Pattern]) -> None:
        if patterns != self.patterns:
            self._changing()
            self.patterns = patterns
            self.switching = any(pattern.period_s for pattern in patterns)
            self._harm = self._forbidden(patterns)
            if self._harm:
                self.complain(self._harm)
            self._watch_current()

    def _watch_current(self) -> None:
        if self.converter.overcurrent(self.patterns):
            self._trip_alarm.set(self.clock.now_us + 1)

    def set_condition(self, name: str, value: float) -> None:
        self._changing()
        self.conditions[name] = value
        self.converter.mains_v = self.conditions["mains_v"]
        self.converter.mains_hz = self.conditions["mains_hz"]
        self._watch_current()
        if name == "temperature_c":
            for cell, warmer_c in zip(self.cells, self._warmer_c, strict=True):
                cell.set_temperature(value + warmer_c)
            self._sensors.show_temperature(value, self._warmer_c)

    def set_soc(self, index: int, soc: float) -> None:
        self._changing()
        self.cells[index].set_soc(soc)

    def set_fault(self, fault: Fault, present: bool) -> None:
        self._changing()
        if present:
            self.faults.append(fault)
        else:
            same = [i for i, each in enumerate(self.faults) if each is fault]
            del self.faults[same[0] if same else self.faults.index(fault)]
        self._kinds = {each.kind for each in self.faults}
        self._sensors.set_faults(self.faults, fault if present else None)
        self.on_fault(self._kinds, fault.kind if present else "")

    # Outputs

    @property
    def gate_on(self) -> bool:
        """Whether any gate is pulsed or held high."""
        return any(pattern.gates for pattern in self.patterns)

    def level(self, role: str) -> int:
        """Of a digital input of the board."""
        if role == "drdy":
            return self.stack.ready()
        if role == "fault":
            return self._sensors.fault_line()
        if role == "trip" and self.converter.overcurrent(self.patterns):
            return 1
        if role in _FAULT_INPUTS:
            return 1 if _FAULT_INPUTS[role] in self._kinds else 0
        return int(self.converter.sense(role, self.clock.now_us / 1e6))

    def analog(self, role: str) -> float:
        """An analog input of the board, as a share of the ADC's range."""
        if role == "load":
            self._changing()
            return self._load_v * 1000 / self._load_range_mv
        if not self._settled:
            self.settle()
        if role != "current":
            return self.converter.sense(role, self.clock.now_us / 1e6)
        return self._sensors.current_share

    def now(self) -> "Plant":
        """Bring the results up to the present."""
        self._changing()
        self.settle()
        return self

    # Physics

    def _changing(self) -> None:
        """Step the cells to the present, with the currents that have held since the last change."""
        now_us = self.clock.now_us
        if now_us > self._stepped_us:
            self.settle()
            dt_s, current_a = (now_us - self._stepped_us) / 1e6, self.current_a
            self._stepped_us = now_us
            for cell, leak_a in self._leaks:
                cell.leak(leak_a, dt_s)
            for cell, stage_a in zip(self.cells, self.stage_a, strict=True):
                cell.step(current_a + stage_a, dt_s)
            if self.balancing:
                self.balanced_us = now_us
            self._count(dt_s)
            if self._has_precharge:
                self._step_load(dt_s)
        self._settled = False
        self._step_alarm.set(now_us + (_TAPERING_STEP_US if self._tapering else _STEP_US))

    def _count(self, dt_s: float) -> None:
        if self.current_a > 0:
            self.charged_as += self.current_a * dt_s
        else:
            self.discharged_as -= self.current_a * dt_s
        if not any(self.stage_a):
            return
        for i, stage_a in enumerate(self.stage_a):
            coulombs = stage_a * dt_s
            self.stage_as[i] += coulombs
            if self.balancing:
                self.lost_j -= self.cells[i].ocv_v * coulombs
                if coulombs > 0:
                    self.given_j += self.volts[i] * coulombs
                else:
                    self.taken_j -= self.volts[i] * coulombs

    def _conducts(self, switch: str) -> bool:
        return bool(self.outputs[switch]) or f"{switch}_switch_welded" in self._kinds

    def _contactor_is(self, state: str) -> bool:
        """Without a fault contactor, a wire takes its place."""
        return state == (self.fault_contactor.state if self.fault_contactor else "closed")

    def _terminal_current_a(self) -> float:
        """Each switch blocks one direction."""
        wanted_a, charge_v = self.conditions["current_a"], self.conditions["charge_v"]
        self._tapering = False
        switch = "charge" if wanted_a > 0 else "discharge"
        if not (wanted_a and self._conducts(switch) and self._contactor_is("closed")):
            return 0.0
        if wanted_a < 0 or charge_v == math.inf:
            return float(wanted_a)
        most_a = (charge_v - sum([c.emf_v for c in self.cells])) / sum([c.r0_ohm for c in self.cells])
        self._tapering = most_a < wanted_a
        return max(min(most_a, float(wanted_a)), 0.0)

    def _step_load(self, dt_s: float) -> None:
        if "load_short" in self._kinds:
            self._load_v = 0.0
        elif self._conducts("discharge") and self._contactor_is("closed"):
            self._load_v = sum(self.volts)
        elif self.outputs["precharge"] or (self._conducts("discharge") and self._contactor_is("precharging")):
            self._load_v += (sum(self.volts) - self._load_v) * -math.expm1(-dt_s / _PRECHARGE_TAU_S)
        else:
            self._load_v *= math.exp(-dt_s / _LOAD_DECAY_S)

    def settle(self) -> None:
        """Work out currents and voltages for the present inputs, and show them to the sensors."""
        if self._settled:
            return
        self._settled = True
        sensors, converter, switching = self._sensors, self.converter, self.switching
        current_a = self.current_a = self._terminal_current_a()
        sensors.show_current(current_a, self._stepped_us)
        volts = [cell.emf_v + cell.r0_ohm * current_a for cell in self.cells]
        self.bleeding = sensors.bleeding()
        self.balancing = bool(self.bleeding) or (switching and converter.balancing(self.patterns))
        self.stack.garbled = "spi_interference" in self._kinds and (switching or self.balancing)
        powered = (switching and self.outputs["enable"]) or self.bleeding
        converter.charger_a = converter.input_w = 0.0
        if powered and "stage_dead" not in self._kinds and not self._harm:
            ohms = [cell.r0_ohm for cell in self.cells]
            amps = self.stage_a = converter.currents(self.patterns, self.bleeding, volts, ohms)
            self.peak_a = max(self.peak_a, converter.peak_a)
            if converter.damage:
                self.complain(converter.damage)
            volts = [v + ohm * a for v, ohm, a in zip(volts, ohms, amps, strict=True)]
            padded, lead = [0.0, *amps, 0.0], self._lead_ohm
            sensed = [
                v + lead * (2 * a - b - c)
                for v, a, b, c in zip(volts, amps, padded, padded[2:], strict=False)
            ]
        else:
            self.stage_a = [0.0] * len(volts)
            sensed = volts
        self.volts = volts
        sensors.show_taps(sensed)
