"""The physical pack: cells, power stage, switches and sensors. It knows the firmware only by its pins."""

import functools
import itertools
import math
import random
from collections.abc import Callable, Sequence

from evencell.sim.clock import Clock
from evencell.sim.pack import converters
from evencell.sim.pack.cells import Cell
from evencell.sim.pack.monitor_chip import ALERT, FAULT, Stack
from evencell.sim.scenario import Fault, Scenario
from evencell.sim.signals import Pattern

_STEP_US = 500_000  # the longest; any change of an input starts a new step at once
_OPEN_TAP_V = 1.15  # how far a loose tap floats, as reported from a real pack
_PRECHARGE_TAU_S = 0.2
_LOAD_DECAY_S = 2.0
_FAULT_INPUTS = {"short_circuit": "short_circuit", "trip": "stage_trip"}  # the fault that raises each


class Plant:
    def __init__(self, scenario: Scenario, clock: Clock, monitors: bool = True) -> None:
        profile, flaws = scenario.profile, scenario.plant
        rng = random.Random(flaws.seed)
        scales = [
            1 + flaws.resistance_spread_pct / 100 * (i / (profile.cells - 1) - 0.5)
            for i in range(profile.cells)
        ]
        rng.shuffle(scales)
        self.clock = clock
        self.cells = [
            Cell(profile.cell, *row) for row in zip(scenario.capacity_ah, scenario.soc, scales, strict=True)
        ]
        self.converter = converters.load(profile.topology.plant, profile.circuit, profile.cells)
        self.stack = Stack(clock, len(profile.chips) * monitors, rng, flaws.cell_offset_mv / 1000)
        self.stack.complain = self.complain
        self.stack.before_conversion = self.settle
        self.stack.before_bleed_change = self._changing

        self.conditions = {"current_a": 0.0, "temperature_c": 25.0, "mains_v": 0.0, "mains_hz": 50.0}
        self.faults: list[Fault] = []
        self.outputs = {"enable": 0, "charge": 0, "discharge": 0, "precharge": 0}
        self.patterns: Sequence[Pattern] = ()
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

        self._hardware = profile.hardware
        self._has_precharge = profile.precharge
        self._spans = list(itertools.pairwise(itertools.accumulate(profile.chips, initial=0)))
        self._lead_ohm = flaws.lead_mohm / 1000
        self._range_a = self._hardware["current_range_ma"] / 1000
        offset_ma = flaws.current_offset_ma
        self._offset_a = 0.0003 * self._range_a if offset_ma is None else offset_ma / 1000
        self._kinds: set[str] = set()
        self._forbidden = functools.lru_cache(256)(self.converter.forbidden)
        self._harm = ""
        self._switching = False
        self._current_share = 0.5  # the current sensor's output
        self._load_v = 0.0
        self._stepped_us = clock.now_us
        self._settled = False
        self._step_alarm = clock.alarm(self._changing)
        self.on_trip: Callable[[], None] = lambda: None  # for the board to look at its trip input
        self._trip_alarm = clock.alarm(lambda: self.on_trip())
        self._changing()

    def complain(self, what: str) -> None:
        if len(self.violations) < 20 and not any(seen.endswith(what) for seen in self.violations):
            self.violations.append(f"{self.clock.now_us / 1e6:.3f} s after power-up: {what}")

    # Inputs

    def set_output(self, role: str, level: int) -> None:
        if self.outputs[role] != level:
            self._changing()
            self.outputs[role] = level
            if (
                role == "discharge"
                and level
                and self._has_precharge
                and self._load_v < 0.85 * sum(self.volts)
            ):
                self.complain("the discharge switch closed on an uncharged load")

    def set_gates(self, patterns: Sequence[Pattern]) -> None:
        if patterns != self.patterns:
            self._changing()
            self.patterns = patterns
            self._switching = any(pattern.period_s for pattern in patterns)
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
        self.converter.mains_v, self.converter.mains_hz = (
            self.conditions["mains_v"],
            self.conditions["mains_hz"],
        )
        self._watch_current()
        if name == "temperature_c":
            for cell in self.cells:
                cell.set_temperature(value)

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
        kinds = self._kinds = {fault.kind for fault in self.faults}
        stack = self.stack
        stack.silent, stack.zeros = "monitor_silent" in kinds, "monitor_zeros" in kinds
        stack.frozen = "monitor_frozen" in kinds
        stack.corrupt_share = max((fault.rate for fault in self.faults), default=0.0)
        if present and fault.kind == "monitor_reset":
            stack.chips[fault.chip - 1].reset()
            stack.chips[fault.chip - 1].awake_us = self.clock.now_us + 70_000

    # Outputs

    def level(self, role: str) -> int:
        """Of a digital input of the board."""
        if role == "drdy":
            return self.stack.ready()
        if role == "trip" and self.converter.overcurrent(self.patterns):
            return 1
        if role in _FAULT_INPUTS:
            return 1 if _FAULT_INPUTS[role] in self._kinds else 0
        return int(self.converter.sense(role, self.clock.now_us / 1e6))

    def analog(self, role: str) -> float:
        """An analog input of the board, as a share of the ADC's range."""
        if role == "load":
            self._changing()
            return self._load_v * 1000 / self._hardware["load_range_mv"]
        if not self._settled:
            self.settle()
        if role != "current":
            return self.converter.sense(role, self.clock.now_us / 1e6)
        return self._current_share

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
            for cell, stage_a in zip(self.cells, self.stage_a, strict=True):
                cell.step(current_a + stage_a, dt_s)
            if self.balancing:
                self.balanced_us = now_us
                self.lost_j -= dt_s * sum(
                    [c.ocv_v * a for c, a in zip(self.cells, self.stage_a, strict=True)]
                )
            if self._has_precharge:
                self._step_load(dt_s)
        self._settled = False
        self._step_alarm.set(now_us + _STEP_US)

    def _step_load(self, dt_s: float) -> None:
        if "load_short" in self._kinds:
            self._load_v = 0.0
        elif self.outputs["discharge"]:
            self._load_v = sum(self.volts)
        elif self.outputs["precharge"]:
            self._load_v += (sum(self.volts) - self._load_v) * -math.expm1(-dt_s / _PRECHARGE_TAU_S)
        else:
            self._load_v *= math.exp(-dt_s / _LOAD_DECAY_S)

    def settle(self) -> None:
        """Work out currents and voltages for the present inputs, and show them to the monitors."""
        if self._settled:
            return
        self._settled = True
        wanted_a = self.conditions["current_a"]
        current_a = self.current_a = wanted_a * self.outputs["charge" if wanted_a > 0 else "discharge"] + 0.0
        share = 0.5 + (current_a + self._offset_a) / self._range_a / 2
        self._current_share = 0.0 if "current_sensor" in self._kinds else min(max(share, 0.03), 0.97)
        volts = [cell.emf_v + cell.r0_ohm * current_a for cell in self.cells]
        stack, converter = self.stack, self.converter
        self.bleeding = [
            first + bit
            for chip, (first, end) in zip(stack.chips, self._spans, strict=False)
            if chip.bleeding
            for bit in range(end - first)
            if chip.bleeding >> bit & 1
        ]
        switching = self._switching
        self.balancing = bool(self.bleeding) or (switching and converter.balancing(self.patterns))
        stack.garbled = "spi_interference" in self._kinds and (switching or self.balancing)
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
        self._show(sensed)

    def _with_open_taps(self, sensed: list[float]) -> list[float]:
        inputs = sensed.copy()
        for tap in {fault.tap for fault in self.faults if fault.kind == "open_tap"}:
            inputs[min(tap, len(inputs) - 1)] -= _OPEN_TAP_V
            if 0 < tap < len(inputs):
                inputs[tap - 1] += _OPEN_TAP_V
        return inputs

    def _show(self, sensed: list[float]) -> None:
        hardware = self._hardware
        kelvin = self.conditions["temperature_c"] + 273.15
        ntc_ohm = hardware["ntc_ohm"] * math.exp(hardware["ntc_beta"] * (1 / kelvin - 1 / 298.15))
        fixed_ohm = hardware["divider_low_ohm"] + hardware["divider_top_ohm"]
        ratio = hardware["divider_low_ohm"] / (fixed_ohm + ntc_ohm)
        inputs = self._with_open_taps(sensed) if "open_tap" in self._kinds else sensed
        for number, (chip, (first, end)) in enumerate(zip(self.stack.chips, self._spans, strict=False), 1):
            ratios = [ratio, ratio]
            for fault in self.faults:
                if fault.chip != number:
                    continue
                if fault.kind.startswith("thermistor"):
                    ratios[fault.channel - 1] = (
                        hardware["divider_low_ohm"] / fixed_ohm * (fault.kind != "thermistor_open")
                    )
                chip.registers[FAULT] |= 0x20 * (fault.kind == "monitor_fault")
                chip.registers[ALERT] |= 0x01 * (fault.kind == "monitor_alert")
            chip.show(inputs[first:end] + [0.0] * (6 + first - end), sum(sensed[first:end]), ratios)
