"""What measures the pack: the monitors with their taps and thermistors, and the current sensor."""

import functools
import itertools
import math
import random

from evencell.sim.clock import Clock
from evencell.sim.pack.monitor_chip import ALERT, FAULT, I_FAULT, INPUTS, OT1
from evencell.sim.pack.monitor_stack import Stack
from evencell.sim.parts import tesla
from evencell.sim.parts.ina228 import Ina228
from evencell.sim.scenario import Fault, Scenario

_ZERO_C_K, _NTC_RATED_K = 273.15, 298.15
_OPEN_TAP_V = 1.15  # how far a loose tap floats, as reported from a real pack
_USUAL_OFFSET = 0.0003  # of the current amplifier's range
_RAILS = 0.03, 0.97  # of its output, as shares of the ADC's range
_TeslaStack = functools.partial(Stack, otp=tesla.OTP, noise_counts=tesla.NOISE_COUNTS)


class Sensors:
    """The plant shows them the truth, and the scenario's faults spoil it on the way."""

    def __init__(self, scenario: Scenario, clock: Clock, rng: random.Random, monitors: bool) -> None:
        profile, flaws = scenario.profile, scenario.plant
        hardware = self._hardware = profile.hardware
        self._tesla = profile.monitor == "tesla"
        self._faults: list[Fault] = []
        self._kinds: set[str] = set()

        make = _TeslaStack if self._tesla else Stack
        self.stack = make(clock, len(profile.chips) * monitors, rng, flaws.cell_offset_mv / 1000)
        spans = itertools.pairwise(itertools.accumulate(profile.chips, initial=0))
        self._spans = list(spans)  # each monitor's first cell, and the one after its last
        self._ts_ratios: list[list[float]] = []

        offset_ma = flaws.current_offset_ma
        self.shunt: Ina228 | None = None
        if profile.has_ina228:
            offset_v = offset_ma and offset_ma * hardware["shunt_uohm"] / 1e9
            shunt_rng = random.Random(f"{flaws.seed} shunt")
            self.shunt = Ina228(clock, hardware["ina228_address"], shunt_rng, offset_v)
        self.current_share = 0.5  # the amplifier's output, as a share of the ADC's range
        self._range_a = hardware["current_range_ma"] / 1000
        self._offset_a = _USUAL_OFFSET * self._range_a if offset_ma is None else offset_ma / 1000

    def set_faults(self, faults: list[Fault], began: Fault | None) -> None:
        self._faults = faults
        kinds = self._kinds = {fault.kind for fault in faults}
        stack = self.stack
        stack.silent, stack.zeros = "monitor_silent" in kinds, "monitor_zeros" in kinds
        stack.frozen = "monitor_frozen" in kinds
        stack.corrupt_share = max((fault.rate for fault in faults), default=0.0)
        if began and began.kind == "monitor_reset":
            stack.chips[began.chip - 1].power_on_reset()
        if self.shunt:
            self.shunt.silent = "current_sensor" in kinds
            self.shunt.freeze("current_sensor_frozen" in kinds)
            if began and began.kind == "current_sensor_reset":
                self.shunt.power_on_reset()

    def fault_line(self) -> int:
        """The Tesla modules' open-drain line; 1 is let go."""
        pulled = "fault_line_open" not in self._kinds and self.stack.fault_pin()
        return 0 if pulled or "fault_line_low" in self._kinds else 1

    def fault_raised(self) -> bool:
        """Whether the monitors signal a fault by wire. Tesla modules have no wire for ALERT."""
        return (
            not self.fault_line() if self._tesla else bool(self.stack.fault_pin() or self.stack.alert_pin())
        )

    def bleeding(self) -> list[int]:
        """The cells whose bleed output is on."""
        return [
            first + bit
            for chip, (first, end) in zip(self.stack.chips, self._spans, strict=False)
            if chip.bleeding
            for bit in range(end - first)
            if chip.bleeding >> bit & 1
        ]

    def show_current(self, current_a: float, since_us: int) -> None:
        sensed_a = -current_a if "current_reversed" in self._kinds else current_a
        if self.shunt:
            self.shunt.show(sensed_a * self._hardware["shunt_uohm"] / 1e6, since_us)
        share = min(max(0.5 + (sensed_a + self._offset_a) / self._range_a / 2, _RAILS[0]), _RAILS[1])
        self.current_share = 0.0 if "current_sensor" in self._kinds else share

    def show_temperature(self, ambient_c: float, warmer_c: tuple[float, ...]) -> None:
        """TS1 has the lower half of a chip's cells, with the middle one, and TS2 the rest.

        Each is on that cell of its half whose temperature is furthest from the surroundings'.
        """
        self._ts_ratios = []
        for first, end in self._spans:
            middle = (first + end + 1) // 2
            halves = warmer_c[first:middle], warmer_c[middle:end]
            furthest_c = [max(half, key=lambda c: (abs(c), c)) for half in halves]
            self._ts_ratios.append([self._divider(self._ntc_ohm(ambient_c + c)) for c in furthest_c])

    def show_taps(self, cell_v: list[float]) -> None:
        """Each cell's voltage, at the monitor's end of its leads."""
        inputs = self._with_open_taps(cell_v) if "open_tap" in self._kinds else cell_v
        for index, chip in enumerate(self.stack.chips[: len(self._spans)]):
            first, end = self._spans[index]
            ratios = self._strike_chip(index) if self._faults else self._ts_ratios[index]
            chip.show(inputs[first:end] + [0.0] * (INPUTS + first - end), sum(cell_v[first:end]), ratios)

    def _strike_chip(self, index: int) -> list[float]:
        """Raise the flags that its faults call for. Returns what they leave of its thermistors' ratios."""
        registers, ratios = self.stack.chips[index].registers, self._ts_ratios[index].copy()
        for fault in self._faults:
            if fault.chip == index + 1:
                if fault.kind.startswith("thermistor"):
                    ratios[fault.channel - 1] = self._divider(0) if fault.kind == "thermistor_short" else 0
                registers[FAULT] |= I_FAULT * (fault.kind == "monitor_fault")
                registers[ALERT] |= OT1 * (fault.kind == "monitor_alert")
        return ratios

    def _with_open_taps(self, cell_v: list[float]) -> list[float]:
        inputs = cell_v.copy()
        for tap in {fault.tap for fault in self._faults if fault.kind == "open_tap"}:
            inputs[min(tap, len(inputs) - 1)] -= _OPEN_TAP_V
            if 0 < tap < len(inputs):
                inputs[tap - 1] += _OPEN_TAP_V
        return inputs

    def _ntc_ohm(self, celsius: float) -> float:
        hardware, kelvin = self._hardware, celsius + _ZERO_C_K
        if self._tesla:
            return tesla.thermistor_ohm(kelvin)
        return hardware["ntc_ohm"] * math.exp(hardware["ntc_beta"] * (1 / kelvin - 1 / _NTC_RATED_K))

    def _divider(self, ntc_ohm: float) -> float:
        low_ohm, top_ohm = self._hardware["divider_low_ohm"], self._hardware["divider_top_ohm"]
        if self._tesla:
            low_ohm, top_ohm = tesla.DIVIDER_LOW_OHM, tesla.DIVIDER_TOP_OHM
        return low_ohm / (low_ohm + top_ohm + ntc_ohm)
