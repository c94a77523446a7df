"""The charger-equalizer (Zhan 2021), averaged. docs/circuits/charger.md has the model and what it assumes.

SC1 is on the pack's negative end. Bus A has the positive poles of the odd cells, so SC2, SC4 and so on.
A capacitor across each cell carries the switching pulses; the ripple at twice the mains frequency reaches
the cells, but the voltages that the plant shows are means.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from evencell.sim.pack import power_factor
from evencell.sim.pack.converters import LEAST_DEAD_S, Converter, demagnetize, magnetize
from evencell.sim.signals import Pattern

# Each winding switch conducts one way only: into bus A (1) or out of it, and with the primary's flux (1) or
# against it.
_WINDINGS = {"S2": (1, 1), "S3": (-1, -1), "S4": (1, -1), "S5": (-1, 1)}
_DIODE_V = 0.7
_BRIDGE_V = 1.6
_PRIMARY_OHM = 0.5
PRIMARY_CLAMP = 1.5  # of the secondaries' clamps, as the primary sees them
_INDUCTANCE = 1.04  # of its nominal value
_SINES = [math.sin((i + 0.5) * math.pi / 12) for i in range(6)]  # a quarter of a mains cycle
_MEAN_OF_RMS = 2 * math.sqrt(2) / math.pi
_FILTER_S = 0.02  # each of the two poles before an ADC input
_MAINS_GAIN, _PRIMARY_GAIN, _PRIMARY_ZERO = 1.005, 0.99, 0.02
_COMPARATOR_V = 2.0  # the zero-cross input's offset


class Path(NamedTuple):
    """A closed loop through a winding and a window."""

    cells: range
    drains: bool  # the window drives current round it; otherwise the core must
    flux: int
    seconds: float


class Operation(NamedTuple):
    harm: str = ""
    source: Path | None = None
    sink: Path | None = None
    primary_s: float = 0.0
    gap_s: float = 0.0  # from the source opening to the sink closing


def _path(seconds: float, on: frozenset[str]) -> Path | str | None:
    """What these gates connect, or the harm that they do."""
    windings = sorted(on & _WINDINGS.keys())
    if len(windings) > 1:
        return f"{' and '.join(windings)} are on together"
    taps = sorted(int(gate[2:]) - 1 for gate in on if gate.startswith("SC"))
    for bus in 0, 1:
        if len(shared := [tap for tap in taps if tap % 2 == bus]) > 1:
            return f"SC{shared[0] + 1} and SC{shared[1] + 1} short the cells between them"
    if not windings or len(taps) < 2:
        return None
    into_a, flux = _WINDINGS[windings[0]]
    a_is_positive = taps[1] % 2 == 1
    return Path(range(*taps), (into_a > 0) != a_is_positive, flux, seconds)


def _bank(gate: str) -> int:
    return int(gate[2:]) % 2 if gate.startswith("SC") else 2 + (gate == "S1")


def _lacks_dead_time(pattern: Pattern) -> bool:
    opened: dict[int, tuple[str, float]] = {}  # by bank: the gate that was last on, and until when
    now_s = 0.0
    for seconds, on in pattern.steps * 2:
        for gate in on:
            last, until_s = opened.get(_bank(gate), (gate, 0.0))
            if last != gate and now_s - until_s < LEAST_DEAD_S:
                return True
            opened[_bank(gate)] = gate, now_s + seconds
        now_s += seconds
    return False


@functools.lru_cache(maxsize=4096)
def operation(pattern: Pattern) -> Operation:
    """Reads a period of gate signals as a circuit."""
    paths: list[Path | None] = []
    for step in pattern.steps:
        path = _path(*step)
        if isinstance(path, str):
            return Operation(path)
        paths.append(path)
    if _lacks_dead_time(pattern):
        return Operation("no dead time")
    if "S1" in pattern.gates:
        if all("S1" in on for _, on in pattern.steps):
            return Operation("S1 is held high")
        for path in paths:
            if not path:
                return Operation("S1 switches without a closed window")
            if path.flux < 0:
                return Operation("the mains is transformed straight into the cells")
            if path.drains:
                return Operation("the window discharges through the winding")
        return Operation(sink=paths[0], primary_s=pattern.on_time_s("S1"))
    sources = [i for i, path in enumerate(paths) if path and path.drains]
    if not sources:
        return Operation()
    source, gap_s = paths[sources[0]], 0.0
    if source and len(sources) == 1:
        for i in range(sources[0] + 1 - len(paths), sources[0]):
            sink = paths[i]
            if sink and sink.flux == source.flux:
                return Operation("", source, sink, gap_s=gap_s)
            gap_s += pattern.steps[i][0]
    return Operation("a window discharges through the winding, and the core cannot reset")


def _ripple_gain(henry: float, farad: float, on_s: float, period_s: float) -> float:
    """By how much the filter's capacitor raises a pulse's peak: it is fullest when the pulse starts."""
    root_s, off_s = math.sqrt(henry * farad), period_s - on_s
    angle = min(on_s / root_s, math.pi / 2)  # by then it is empty
    # For each volt at the start: the choke's steady current, the peak, and the capacitor's mean voltage.
    line_a = farad * (1 - math.cos(angle)) / (off_s + root_s * math.sin(angle))
    peak_a = root_s / henry * math.sin(angle) + line_a * (1 - math.cos(angle))
    mean_v = (henry * peak_a + off_s * (1 - line_a * off_s / (2 * farad))) / period_s
    return peak_a * henry / (mean_v * on_s)


class _Filter:
    """Two equal poles. The input is taken to have held since the last reading."""

    def __init__(self) -> None:
        self._first = self._second = self._read_s = 0.0

    def read(self, mean: float, hz: float, time_s: float) -> float:
        x = (time_s - self._read_s) / _FILTER_S
        first, second, decay = self._first - mean, self._second - mean, math.exp(-x)
        self._first, self._second = mean + first * decay, mean + (second + first * x) * decay
        self._read_s = time_s
        omega = 4 * math.pi * hz  # a rectified sine's ripple is two thirds of its mean
        return self._second * (1 + 2 / 3 * math.cos(omega * time_s) / (1 + (omega * _FILTER_S) ** 2))


class Model(Converter):
    def __init__(self, circuit: dict[str, int], cells: int) -> None:
        super().__init__(circuit, cells)
        self._turns = circuit["turns"]
        self._secondary_h = _INDUCTANCE * circuit["magnetizing_uh"] / 1e6 / self._turns**2
        self._primary_h = _INDUCTANCE * circuit["magnetizing_uh"] / 1e6 + circuit["leakage_nh"] / 1e9
        self._ohm = circuit["loop_mohm"] / 1000
        self._primary_a = 0.0
        self._filters = {"mains": _Filter(), "primary": _Filter()}
        self._hardest: tuple[float, Pattern, power_factor.Supply] | None = None

    def forbidden(self, patterns: Sequence[Pattern]) -> str:
        return operation(patterns[0]).harm

    def balancing(self, patterns: Sequence[Pattern]) -> bool:
        return bool(patterns[0].period_s) and "S1" not in patterns[0].gates

    def overcurrent(self, patterns: Sequence[Pattern]) -> bool:
        return bool(patterns) and math.sqrt(2) * self.mains_v > self._trip_v(patterns[0])

    def _trip_v(self, pattern: Pattern) -> float:
        """The mains voltage at which a pulse reaches the comparator's threshold."""
        if not (on_s := operation(pattern).primary_s):
            return math.inf
        return self.circuit["trip_ma"] / 1000 / self._pulse(on_s, pattern.period_s)[0] + _BRIDGE_V

    def _pulse(self, on_s: float, period_s: float) -> tuple[float, float]:
        """The primary's peak current and the charge that it draws, for each volt of the mains."""
        gain = _ripple_gain(self._primary_h, self.circuit["filter_nf"] / 1e9, on_s, period_s)
        amps, coulombs = magnetize(self._primary_h, _PRIMARY_OHM, 1, on_s)
        return gain * amps, gain**2 * coulombs

    def currents(
        self, patterns: Sequence[Pattern], bleeding: list[int], volts: list[float], ohms: list[float]
    ) -> list[float]:
        pattern = patterns[0]
        _, source, sink, primary_s, gap_s = operation(pattern)
        amps = [0.0] * self.cells
        if not sink:
            return amps
        sink_v = sum(volts[i] for i in sink.cells)
        if any(
            sum(volts[i] for i in path.cells) > self.circuit["clamp_v"] for path in (source, sink) if path
        ):
            self.damage = "a window drives the winding's clamp"
            return amps
        if source:
            source_v = sum(volts[i] for i in source.cells)
            self._check_stress(2 * max(source_v, sink_v), volts, source, sink)
            drawn_c, fed_c = self._transfer(source_v, source.seconds, gap_s, sink_v, sink.seconds)
            for i in source.cells:
                amps[i] -= drawn_c / pattern.period_s
            fed_a = fed_c / pattern.period_s
        else:
            crest_v = min(math.sqrt(2) * self.mains_v, self._trip_v(pattern))
            self._check_stress(crest_v / self._turns + sink_v, volts, sink)
            if crest_v / self._turns > self.circuit["clamp_v"] + 1:
                self.damage = "the mains drives the winding's clamp"
            if self.overcurrent(patterns):  # the comparator is stopping it
                return amps
            fed_a = self.charger_a = self._charge(
                pattern, primary_s, sink_v, sum(ohms[i] for i in sink.cells)
            )
        for i in sink.cells:
            amps[i] += fed_a
        return amps

    def _check_stress(self, winding_switch_v: float, volts: list[float], *paths: Path) -> None:
        blocked_v = winding_switch_v
        for path in paths:
            for tap in path.cells.start, path.cells.stop:  # to the furthest open switch on the same bus
                below, above = volts[tap % 2 : tap], volts[tap : self.cells - (self.cells - tap) % 2]
                blocked_v = max(blocked_v, sum(below), sum(above))
        if blocked_v > self.circuit["switch_v"]:
            self.damage = "a selector switch blocks more than its rating"

    def _transfer(
        self, source_v: float, on_s: float, gap_s: float, sink_v: float, sink_s: float
    ) -> tuple[float, float]:
        """The charge drawn and delivered in one period. In the gap, only the clamp carries the current."""
        henry = self._secondary_h
        self.peak_a, drawn_c = magnetize(henry, self._ohm, source_v - _DIODE_V, on_s)
        left_a = max(self.peak_a - (self.circuit["clamp_v"] + _DIODE_V) * gap_s / henry, 0)
        reset_s, fed_c = demagnetize(henry, self._ohm, sink_v + _DIODE_V, left_a)
        if reset_s > sink_s:
            self.damage = "the core does not reset while equalizing"
        return drawn_c, fed_c

    def _charge(self, pattern: Pattern, on_s: float, window_v: float, window_ohm: float) -> float:
        """The window's mean current, from switching cycles spread over the mains' sine."""
        period_s, henry, ohm = pattern.period_s, self._secondary_h, self._ohm
        crest_v, out_v = math.sqrt(2) * self.mains_v, window_v + _DIODE_V
        amps_per_volt, coulombs_per_volt = self._pulse(on_s, period_s)
        # The primary's clamp takes the leakage's energy, and some of the core's while that current falls.
        leakage = self.circuit["leakage_nh"] / 1e9 / (henry * self._turns**2)
        spare_v = max(PRIMARY_CLAMP * self.circuit["clamp_v"] - out_v, _DIODE_V)
        handed_over = math.sqrt(max(1 - leakage * out_v / spare_v, 0))
        fed_c = drawn_c = drawn_j = 0.0
        for sine in _SINES:
            across_v = max(crest_v * sine - _BRIDGE_V, 0)
            start_a = self._turns * amps_per_volt * across_v * handed_over
            coulombs = demagnetize(henry, ohm, out_v, start_a)[1]
            for _ in range(2):  # the cells rise with the current
                coulombs = demagnetize(henry, ohm, out_v + window_ohm * coulombs / period_s, start_a)[1]
            fed_c += coulombs
            drawn_c += coulombs_per_volt * across_v
            drawn_j += coulombs_per_volt * across_v * crest_v * sine
        self.peak_a = self._turns * amps_per_volt * max(crest_v - _BRIDGE_V, 0)
        if on_s + demagnetize(henry, ohm, out_v, self.peak_a)[0] > period_s:
            self.damage = "the core does not reset at the mains' crest"
        seconds = len(_SINES) * period_s
        self._primary_a, self.input_w = drawn_c / seconds, drawn_j / seconds
        if self.input_w > (self._hardest[0] if self._hardest else 0):
            self._hardest = self.input_w, pattern, self.supply(window_v)
        return fed_c / seconds

    def supply(self, window_v: float) -> power_factor.Supply:
        """This circuit as it stands, for the switching-cycle model."""
        return power_factor.Supply(
            self.mains_v,
            self.mains_hz,
            self.circuit["filter_uh"] / 1e6,
            self.circuit["filter_nf"] / 1e9,
            self._primary_h,
            self._turns * (window_v + _DIODE_V),
            _BRIDGE_V,
        )

    def summary(self) -> dict[str, Any]:
        if not self._hardest:
            return {}
        _, pattern, supply = self._hardest
        line = power_factor.measure(supply, pattern.period_s, lambda _: pattern.on_time_s("S1"))
        return {
            "mains_peak_w": round(line.watts, 1),
            "power_factor": round(line.power_factor, 4),
            "thd_pct": round(100 * line.thd, 2),
        }

    def sense(self, role: str, time_s: float) -> float:
        if role == "zero_cross":
            return (
                math.sqrt(2) * self.mains_v * math.sin(2 * math.pi * self.mains_hz * time_s) > _COMPARATOR_V
            )
        if role == "mains":
            mean_v = self._filters[role].read(_MEAN_OF_RMS * self.mains_v, self.mains_hz, time_s)
            return _MAINS_GAIN * mean_v / (_MEAN_OF_RMS * self.circuit["mains_range_v"])
        amps = self._filters[role].read(self._primary_a if self.input_w else 0, self.mains_hz, time_s)
        return _PRIMARY_ZERO + _PRIMARY_GAIN * 1000 * amps / self.circuit["primary_range_ma"]

    def next_edge_s(self, role: str, time_s: float) -> float:
        if math.sqrt(2) * self.mains_v <= _COMPARATOR_V:
            return math.inf
        rise = math.asin(_COMPARATOR_V / (math.sqrt(2) * self.mains_v)) / (2 * math.pi)
        whole, part = divmod(time_s * self.mains_hz, 1)
        return (whole + next(edge for edge in (rise, 0.5 - rise, 1 + rise) if edge >= part)) / self.mains_hz
