"""The mains side. In discontinuous conduction a constant on-time draws a sine, so there is no inner loop."""

from micropython import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable

    from bms.pack import Pack
    from bms.settings import Settings

    Inputs = tuple[Callable[[], int], Callable[[], int], Callable[[], int]]

CHARGE_HZ = const(20_000)
_COUNTS = const(59_000)  # the ADC's range, times a rectified sine's mean over its rms
_RETURN_MV = const(5000)  # above mains_min_v
_SETTLE_MS = const(1000)
_RESTART_MS = const(2000)
_GONE_MS = const(10_000)
_SOFT_MS = const(1000)
_SOFT_HEAD_START_MS = const(100)  # so that the first tick of a soft start already switches
_CREST_PER_MILLE = const(1414)  # of the rms voltage
_SWELL_MV = const(3000)  # a crest this much higher needs a new on-time at once
_LOWEST_HZ = const(45)
_HIGHEST_HZ = const(65)
_FILTER_EMPTY_MS = const(200)  # of the primary current's sensor
_ABOVE_NOISE = const(500)  # in the ADC's counts
_LEAST_PCT = const(60)  # of the expected primary current; outside these, the stage is not as described
_MOST_PCT = const(150)
_TRIM_TICKS = const(16)
_MISS_TICKS = const(50)
_RESET_WITHIN_NS_HZ = const(0.9e9)  # the core resets within nine tenths of a period
_OF_TRIP_PER_MILLE = const(800)  # the most current planned
_LOOP_DROP = const(0.8e-10)  # weighted by charge, it is 0.8 of that at the rms voltage's peak current
_DEAD_BAND_SHARE = const(200)  # a change of on-time costs a gap, so a smaller one waits


class Pfc:
    """`inputs` read the mains' ADC, read the primary current's, and time what is left of a half cycle."""

    def __init__(self, settings: Settings, circuit: dict[str, int], inputs: Inputs) -> None:
        self.state = "absent"
        self.mains_mv = self.hz = 0
        self.crest_mv = 0  # the highest since the mains was detected: a sag may end at any moment
        self.on_ns = self.battery_ma = 0
        self._s = settings
        self._circuit = circuit
        self._read_mains, self._read_primary, self._half_us = inputs
        self._state_ms = self._zero = self._misses = 0
        self._expected = 0  # primary current, in the ADC's counts
        self._trim = 10_000  # measured power over predicted, in 0.01 %; mostly the inductance's tolerance

    def update(self, pack: Pack, dt_ms: int) -> bool:
        """Returns whether the on-time needs planning again at once."""
        mains_mv = self.mains_mv = (self._read_mains() >> 4) * self._circuit["mains_range_v"] * 250 >> 10
        self._state_ms = min(self._state_ms + dt_ms, _GONE_MS)
        if mains_mv < 1000 * self._s.mains_min_v and self.state not in ("absent", "brown_out"):
            state = "brown_out"
        else:
            state = getattr(self, "_" + self.state)(pack)
        swell = mains_mv * _CREST_PER_MILLE // 1000 - self.crest_mv
        if swell > 0:
            self.crest_mv += swell
        if state != self.state:
            self.state = state
            self._state_ms = self._misses = 0
        return swell > _SWELL_MV or not self._state_ms or state == "soft_start"

    def _absent(self, pack: Pack) -> str:
        self.hz = 0
        return "detect" if self.mains_mv > 1000 * self._s.mains_min_v + _RETURN_MV else "absent"

    def _brown_out(self, pack: Pack) -> str:
        if self._absent(pack) == "detect":
            return "restart"
        return "absent" if self._state_ms >= _GONE_MS else "brown_out"

    def _restart(self, pack: Pack) -> str:
        return "detect" if self._state_ms >= _RESTART_MS else "restart"

    def _detect(self, pack: Pack) -> str:
        self._ready(pack)
        self.crest_mv = 0
        if self._state_ms < _SETTLE_MS:
            return "detect"
        self._state_ms = 1
        half_us = self._half_us
        first_us = half_us() and half_us()
        second_us = first_us and half_us()  # both halves: the comparator's offset makes them unequal
        self.hz = second_us and round(1e6 / (first_us + second_us))
        return "ready" if _LOWEST_HZ <= self.hz <= _HIGHEST_HZ else "detect"

    def _ready(self, pack: Pack) -> str:
        if self._state_ms > _FILTER_EMPTY_MS:
            self._zero += (self._read_primary() - self._zero) >> (2 if self._zero else 0)
        return "ready"

    def _soft_start(self, pack: Pack) -> str:
        return "running" if self._state_ms >= _SOFT_MS else "soft_start"

    def _running(self, pack: Pack) -> str:
        if pack.quiet:  # for a tick, a flash write; for longer, the drive finds no zero crossing
            return "restart" if self._state_ms > _SETTLE_MS else "running"
        self._state_ms = 1
        if self._expected > _ABOVE_NOISE:
            percent = 100 * (self._read_primary() - self._zero) // self._expected
            if _LEAST_PCT < percent < _MOST_PCT:
                self._misses = 0
                self._trim += (100 * percent + 50 - self._trim) // _TRIM_TICKS  # the 50 rounds
            else:
                self._misses += 1
                if self._misses > _MISS_TICKS:
                    pack.problems["charger"] = "primary current at %d %%" % max(percent, 0)
        return "running"

    def stop(self) -> None:
        self.on_ns = self.battery_ma = 0
        if self.state in ("soft_start", "running"):
            self.state = "ready"

    def plan(self, out_mv: int, wanted_ma: float) -> None:
        """Set the on-time for this current into a window and its diode, and estimate what really flows."""
        if self.state == "ready":
            self.state, self._state_ms = "soft_start", 0
        if self.state == "soft_start":
            wanted_ma *= (self._state_ms + _SOFT_HEAD_START_MS) / (_SOFT_MS + _SOFT_HEAD_START_MS)
        circuit = self._circuit
        turns, uh = circuit["turns"], circuit["magnetizing_uh"]
        # The core must reset at the crest, and the current stay under the hardware's trip.
        longest_ns = min(
            _RESET_WITHIN_NS_HZ / CHARGE_HZ / (1 + self.crest_mv / (turns * out_mv)),
            _OF_TRIP_PER_MILLE * uh / self.crest_mv * circuit["trip_ma"],
        )
        # Power balance.
        ma_per_ns2 = self.mains_mv / 2e12 * CHARGE_HZ / uh  # from the mains, rms
        uw_per_ns2 = ma_per_ns2 * self.mains_mv * self._trim * circuit["efficiency_pct"] / 1e6
        mv_per_ns = _LOOP_DROP * circuit["loop_mohm"] * turns * self.mains_mv * self._trim / uh
        half = wanted_ma * mv_per_ns / (2 * uw_per_ns2)
        on_ns = int(min(half + (half * half + wanted_ma * out_mv / uw_per_ns2) ** 0.5, longest_ns))
        if self.on_ns > longest_ns or _DEAD_BAND_SHARE * abs(on_ns - self.on_ns) > on_ns:
            self.on_ns = on_ns
        on_ns = self.on_ns
        self._expected = int(_COUNTS * ma_per_ns2 * on_ns * on_ns / circuit["primary_range_ma"])
        self.battery_ma = round(uw_per_ns2 * on_ns * on_ns / (out_mv + mv_per_ns * on_ns))
