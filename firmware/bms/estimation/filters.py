"""A Kalman filter for each cell, in shared arrays. SOC is in 0.01 %, voltage in 0.1 mV, current in C.

The states are SOC (z), the current sensor's offset (b) and the cell's resistance relative to the model (r).
The circuit's own slowly changing error (s) is in the covariance but is never estimated: on a flat OCV curve
a filter that may estimate it explains a wrong SOC away, and stays wrong.
"""

from math import exp, sqrt
from struct import pack_into, unpack_from

from micropython import const

from bms.estimation.circuit import Circuit
from bms.estimation.kernels import locate, rest_voltage

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

    from bms.pack import Pack

_FULL = const(10000 << 16)  # charge is counted in 1/65536 of 0.01 %
_FULL_BAND_MV = const(20)
_FULL_DWELL_MS = const(30000)
_WATCH_MS = const(30000)  # for a voltage that still relaxes after waking
_COLD_DC = const(150)  # below this a cell relaxes too slowly for a short rest to prove anything
_FORGOTTEN_MS = const(36000000)

# What the pack was doing before the estimator woke.
_UNKNOWN = const(0)
_RESTED = const(1)
_LOADED = const(2)

# A cell's state, as `step` unpacks it: charge and time at full; b and r; the side of the hysteresis (-128 to
# 128); the current in each RC pair; the recent mean square of the voltage miss; the part of the SOC error
# that other cells do not share; and the covariances. That of s with itself is 1.
_STATE = "<2i17f"
_STATE_BYTES = const(76)


def _clamp(x: Any, low: float, high: float) -> Any:
    return low if x < low else high if x > high else x


class Filters:
    def __init__(self, model: tuple, cells: int, capacity_mah: int, offset_c: float) -> None:
        self._circuit = Circuit(model)
        self.full_mv = self._circuit.full_mv
        self._per_ma = 1 / capacity_mah
        self._offset_c = offset_c
        self._states = bytearray(_STATE_BYTES * cells)
        self.restored: list[tuple[int, int]] = []  # SOC and sigma
        self.awake = False
        self.difference = 0  # the largest error of a cell's own in this frame
        self.age_ms = self._first_mv = 0
        self._before = _UNKNOWN
        self._idle = True  # ever since waking
        self._carry = self._moved = self._load = 0.0
        self._history = 1.0  # how much of the hysteresis still depends on the time before waking

    def begin(self, pack: Pack, dt_ms: int, mas: int, staged: bool, measured: bool) -> None:
        """Work out what all cells share in a frame, over which `mas` flowed into the pack."""
        circuit = self._circuit
        current = self._current = pack.current_ma * self._per_ma
        self.difference = 0
        if staged or abs(current) > 0.02 + 2 * self._offset_c or self.age_ms > _WATCH_MS:
            self._idle = False
        self._waking = measured and self._watch(pack)
        if measured:
            circuit.set_temperature((pack.coldest_dc + pack.hottest_dc) // 2)
            row = circuit.row(
                pack.soc[pack.lowest_cell] if pack.soc_ready else circuit.soc_at(10 * pack.lowest_mv)
            )
            pack.drop_mv_per_c = (row[0] + row[1] // 2 + row[2]) * 3 // 20
        if not self.awake:
            self.awake = measured
            dt_ms = 1
            mas = 0

        self.age_ms = min(self.age_ms + dt_ms, _FORGOTTEN_MS)
        age_s = self.age_ms / 1000
        dt_s = dt_ms / 1000
        per_c = dt_s / 0.36
        side_per_c = per_c * circuit.hysteresis_rate * 0.0128
        tau1, tau2, tau3 = circuit.time_constants_s
        gain2 = 1 - exp(-dt_s / tau2)
        mean = mas * self._per_ma / dt_s
        counted = mean * per_c * 65536 + self._carry
        self._carry = counted - int(counted)
        self._load += (mean - self._load) * gain2
        self._history /= 1 + abs(self._load) * side_per_c / 75
        self._motion = (
            mean,
            int(counted),
            self._per_ma / dt_ms,
            per_c,
            side_per_c,
            1 - exp(-dt_s / tau1),
            gain2,
            1 - exp(-dt_s / tau3),
            1 / (1 + abs(self._load) * per_c / 13000),  # s changes as charge moves, not with time
            0.46 * abs(mean) * per_c,  # this and the next two: the random walks of z, b and r
            4.6e-7 * self._offset_c**2 * dt_s,
            2.8e-7 * dt_s,
        )

        # A pack that woke under load is taken to have had much the same load before.
        past = 0.0
        if self._before == _LOADED and self.age_ms < _FORGOTTEN_MS:
            moved = self._moved = self._moved + mean * per_c
            first_soc = pack.soc[0] - moved
            room = first_soc if moved > 0 else 10000 - first_soc  # a full cell has not been discharging
            past = moved * 0.36 / (age_s + 27) * _clamp(room / 1500, 0, 1)
        current -= unpack_from(_STATE, self._states)[2]  # every cell estimates the same offset
        self._trust = (
            dt_ms,
            current,
            current / (1 + abs(current)),
            1 / min(dt_s, 60),
            min(dt_s / 76, 1),
            1.3 * past * exp(-age_s / tau3),
            128 + int(128 * self._history * _clamp(21 * past, -1, 1)),
            8 + int(486 * self._history),  # this and the next in 1/256
            int((970 if self._before == _LOADED else 280) * exp(-age_s / 110)),
            2.5 * self._offset_c,
        )
        if self._waking or not measured:
            self._trust = ()

    def _watch(self, pack: Pack) -> bool:
        """Judge from the first voltages whether the pack was at rest. True if the cells start afresh."""
        before = self._before
        if not self.awake:
            self._first_mv = sum(pack.cell_mv)
            self._before = _UNKNOWN if self._idle else _LOADED
            return True
        if self._idle and abs(sum(pack.cell_mv) - self._first_mv) >= 2 * pack.cells:
            self._before = _LOADED
            return before == _RESTED
        if before != _UNKNOWN:
            return False
        if self._circuit.hysteresis_rate:  # a flat curve needs a longer look, but a load loses it nothing
            wait_ms = 9000
        elif self._idle:
            wait_ms = 25000 if pack.coldest_dc < _COLD_DC else 900
        else:
            if pack.coldest_dc < _COLD_DC:
                self._before = _LOADED
            return False
        if self.age_ms > wait_ms:
            self._before = _RESTED
        return self._before == _RESTED

    def step(self, pack: Pack, cell: int, mv: int, stage_mams: int) -> None:
        """Take one cell through the frame. It is all in one method because calls are dear."""
        if not self.awake:
            return
        if self._waking:
            self._wake(cell, mv)
        circuit = self._circuit
        at = cell * _STATE_BYTES
        charge, dwell_ms, b, r, side, rc1, rc2, rc3, miss, own, zz, zb, zs, zr, bb, bs, br, sr, rr = (
            unpack_from(_STATE, self._states, at)
        )
        mean, counted, per_mams, per_c, side_per_c, gain1, gain2, gain3, fade, walk_z, walk_b, walk_r = (
            self._motion
        )

        # Predict.
        extra = -b
        if stage_mams:
            stage = per_mams * stage_mams
            extra += stage
            own += abs(stage) * per_c * 0.03
        mean += extra
        correction = extra * per_c
        rc1 += (mean - rc1) * gain1
        rc2 += (mean - rc2) * gain2
        rc3 += (mean - rc3) * gain3
        if side_per_c:
            side = _clamp(side + mean * side_per_c, -128.0, 128.0)
        zb_before = zb
        zb -= per_c * bb
        zz += walk_z - per_c * (zb + zb_before)
        zs = (zs - per_c * bs) * fade
        zr -= per_c * br
        bs *= fade
        sr *= fade
        bb += walk_b
        rr += walk_r
        charge += counted

        if self._trust:
            # The voltage that the circuit expects, and its slope across the range that SOC may lie in.
            dt_ms, i, saturated, per_s, miss_gain, past_rc3, past_side, side_doubt, past_doubt, limit = (
                self._trust
            )
            lag2, lag3 = circuit.lag
            slow = rc3 + past_rc3
            surface = _clamp((charge >> 16) + int(correction + rc2 * lag2 + slow * lag3), 0, 10000)
            reach = pack.soc_sigma[cell] * 23 // 10 + 14
            low = surface - reach if surface > reach else 0
            high = surface + reach if surface + reach < 10000 else 10000
            branch = int(side) + past_side
            points = circuit.points
            last = len(points) - 1
            rest = rest_voltage(circuit.branches, locate(points, last, surface), branch)
            rest_low = rest_voltage(circuit.branches, locate(points, last, low), branch)
            rise = rest_voltage(circuit.branches, locate(points, last, high), branch) - rest_low
            slope = rise / (high - low << 4)
            bend = (rest_low - rest >> 4) + (rise >> 4) * (surface - low) // (high - low)
            series, transfer, drop1, drop2, drop3, hysteresis, _ = circuit.row(surface)
            fast = i * series + saturated * transfer + rc1 * drop1
            drop = fast + rc2 * drop2 + slow * drop3
            excess = drop * r - (mv * 10 - (rest >> 4) - bend // 3)
            fast_size = abs(int(fast))

            # How far to trust it: `lasting` scales s, and `noise` stands for all that changes faster.
            miss += (excess * excess - miss) * miss_gain
            lasting = slope * 12.0 + (31 + (hysteresis * side_doubt >> 8))
            noise = slope * (330 + (past_doubt * lag3 >> 8)) + (
                120 + (845 * fast_size + past_doubt * drop3 >> 8)
            )
            with_z = zz * slope + zs * lasting + zr * drop
            with_s = zs * slope + lasting + sr * drop
            with_b = zb * slope + bs * lasting + br * drop
            with_r = zr * slope + sr * lasting + rr * drop
            total = (noise * noise + miss * 8.3 + 220.0 * bend * bend) * per_s
            total += with_z * slope + with_s * lasting + with_r * drop

            # Correct. SOC never moves away from where the voltage points.
            gain = with_r / total
            r = _clamp(r - gain * excess, 0.3, 4.0)
            zr -= gain * with_z
            br -= gain * with_b
            sr -= gain * with_s
            rr -= gain * with_r
            if with_z > 0.0:
                gain = with_b / total
                b -= gain * excess
                if abs(b) > limit:
                    b *= limit / abs(b)
                bb -= gain * with_b
                bs -= gain * with_s
                gain = with_z / total
                correction -= gain * excess
                zz -= gain * with_z
                zb -= gain * with_b
                zs -= gain * with_s
                own -= gain * (slope * own - (12 + hysteresis + fast_size // 64))

            if mv < self.full_mv - _FULL_BAND_MV or abs(mean) > 0.06:
                dwell_ms = 0
            elif dwell_ms < _FULL_DWELL_MS or mean >= 0:
                dwell_ms = min(dwell_ms + dt_ms, _FULL_DWELL_MS)
                if dwell_ms == _FULL_DWELL_MS:
                    charge = _FULL
                    zz = 900.0
                    own = 10.0
                    correction = zb = zs = zr = 0.0

        charge = _clamp(charge + int(correction * 65536.0), 0, _FULL)
        if zz < 100.0:
            zz = 100.0
        state = (charge, dwell_ms, b, r, side, rc1, rc2, rc3, miss, own, zz, zb, zs, zr, bb, bs, br, sr, rr)
        pack_into(_STATE, self._states, at, *state)
        sigma = int(sqrt(zz))
        pack.soc[cell] = charge + 32768 >> 16
        pack.soc_sigma[cell] = sigma if sigma < 5000 else 5000
        # Cells stand at different places in their hysteresis, so with it no error is known to be shared.
        sigma = int(own) + (sigma if side_per_c else 0)
        if sigma > self.difference:
            self.difference = sigma

    def _wake(self, cell: int, mv: int) -> None:
        """Start from the range of SOC that one voltage allows, or from a restored SOC inside that range."""
        circuit = self._circuit
        i = self._current
        row = circuit.row(5000)
        row = circuit.row(circuit.soc_at(mv * 10 - i * (row[0] + row[2])))
        drop = i * (row[0] + row[1] / (1 + abs(i)) + 0.7 * row[2] + 0.4 * row[3])
        rest = mv * 10 - drop
        doubt = 100 + min(row[5], 300) + 0.16 * abs(drop) + 0.62 * row[4]
        low = circuit.soc_at(rest - doubt)
        high = circuit.soc_at(rest + doubt)
        soc = (low + high) // 2 - int(circuit.lag[0] * 0.4 * i)
        sigma = 0.88 * (high - low) + 50
        own = (high - low) / doubt * (6 + 0.02 * abs(drop))
        rested = self._before == _RESTED

        if rested and not circuit.hysteresis_rate:
            sigma /= 6
        if self.restored:  # it wins if it can be true: a short rest does not show slow relaxation
            kept, kept_sigma = self.restored[cell]
            if not rested:  # a load may have stopped a moment ago
                doubt += row[2] + row[3]
            margin = 2 * kept_sigma
            if circuit.soc_at(rest - doubt) - margin <= kept <= circuit.soc_at(rest + doubt) + margin:
                if rested:
                    return
                if kept_sigma < sigma:
                    soc = kept
                    own = min(own, kept_sigma)
                    sigma = sqrt(kept_sigma**2 + 10000)  # it was saved a while before the reset

        at = cell * _STATE_BYTES
        motion = (_clamp(soc, 0, 10000) << 16, 0, 0, 1, 0, 0.7 * i, 0.4 * i, 0, 0, own)
        pack_into(
            _STATE, self._states, at, *motion, sigma * sigma, 0, 0, 0, self._offset_c**2, 0, 0, 0, 0.0225
        )
