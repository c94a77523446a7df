"""A Kalman filter for each cell, in shared arrays. SOC is in 0.01 %, voltage in 0.1 mV, current in C.

The states are SOC (z), the current sensor's offset (b) and the cell's resistance relative to the model (r).
The circuit's own slowly changing error (s) is in the covariance but is never estimated: on a flat OCV curve
a filter that may estimate it explains a wrong SOC away, and stays wrong.
"""

from array import array
from math import exp, sqrt

from micropython import const

from bms.estimation.circuit import Circuit

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from bms.pack import Pack

_FULL = const(10000 << 16)  # charge is counted in 1/65536 of 0.01 %
_FULL_BAND_MV = const(20)
_FULL_DWELL_S = const(30)
_WATCH_MS = const(30000)  # for a voltage that still relaxes after waking
_FORGOTTEN_MS = const(36000000)

# What the pack was doing before the estimator woke.
_UNKNOWN = const(0)
_RESTED = const(1)
_LOADED = const(2)

# A cell's floats.
_B = const(0)
_R = const(1)
_SIDE = const(2)  # of the hysteresis, -128 to 128
_RC1 = const(3)  # current in each RC pair's resistor
_RC2 = const(4)
_RC3 = const(5)
_MISS = const(6)  # recent mean square of the voltage miss
_OWN = const(7)  # the part of the SOC error that other cells do not share
_DWELL = const(8)
_ZZ = const(9)  # covariances; that of s with itself is 1
_ZB = const(10)
_ZS = const(11)
_ZR = const(12)
_BB = const(13)
_BS = const(14)
_BR = const(15)
_SR = const(16)
_RR = const(17)
_FLOATS = const(18)


def _clamp(x: float, low: float, high: float) -> float:
    return low if x < low else high if x > high else x


class Filters:
    def __init__(self, model: tuple, cells: int, capacity_mah: int, offset_c: float) -> None:
        self._circuit = Circuit(model)
        self._per_ma = 1 / capacity_mah
        self._offset_c = offset_c
        self._charge = array("i", bytes(4 * cells))
        self._floats = array("f", bytes(4 * _FLOATS * cells))
        self.restored: list[tuple[int, int]] = []  # SOC and sigma
        self.awake = False
        self.difference = 0.0  # the largest error of a cell's own in this frame
        self.age_ms = self._first_mv = 0
        self._before = _UNKNOWN
        self._idle = True  # ever since waking
        self._carry = self._moved = self._load = 0.0
        self._history = 1.0  # how much of the hysteresis still depends on the time before waking

    def begin(self, pack: Pack, dt_ms: int, mas: int, staged: bool, measured: bool) -> None:
        """Work out what all cells share in a frame, over which `mas` flowed into the pack."""
        circuit = self._circuit
        self._measured = measured
        self._current = pack.current_ma * self._per_ma
        self.difference = 0.0
        if staged or abs(self._current) > 0.02 + 2 * self._offset_c or self.age_ms > _WATCH_MS:
            self._idle = False
        self._waking = measured and self._watch(pack)
        if measured:
            circuit.set_temperature((pack.coldest_dc + pack.hottest_dc) // 2)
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
        self._trust = (
            dt_s,
            min(dt_s, 60),
            min(dt_s / 76, 1),
            1.3 * past * exp(-age_s / tau3),
            128 + 128 * self._history * _clamp(21 * past, -1, 1),
            0.03 + 1.9 * self._history,
            (3.8 if self._before == _LOADED else 1.1) * exp(-age_s / 110),
        )

    def _watch(self, pack: Pack) -> bool:
        """Judge from the first voltages whether the pack was at rest. True if the cells should start afresh."""
        before = self._before
        if not self.awake:
            self._first_mv = sum(pack.cell_mv)
            self._before = _UNKNOWN if self._idle else _LOADED
            return True
        if self._idle and abs(sum(pack.cell_mv) - self._first_mv) >= 2 * pack.cells:
            self._before = _LOADED
            return before == _RESTED
        # A flat OCV curve needs a longer look, but loses nothing if a load has begun.
        flat = self._circuit.hysteresis_rate
        if before == _UNKNOWN and (self.age_ms > 9000 if flat else self._idle and self.age_ms > 900):
            self._before = _RESTED
            return True
        return False

    def step(self, pack: Pack, cell: int, mv: int, stage_mams: int) -> None:
        if not self.awake:
            return
        if not (self._waking and self._wake(cell, mv)):
            self._filter(cell, mv, stage_mams)
        at = cell * _FLOATS
        sigma = min(sqrt(self._floats[at + _ZZ]), 5000.0)
        pack.soc[cell] = (self._charge[cell] + 32768) >> 16
        pack.soc_sigma[cell] = int(sigma) + 1
        # Cells stand at different places in their hysteresis, so with it no error is known to be shared.
        own = self._floats[at + _OWN]
        self.difference = max(self.difference, own + sigma if self._circuit.hysteresis_rate else own)

    def _wake(self, cell: int, mv: int) -> bool:
        """Start from the range of SOC that one voltage allows, or from a restored SOC inside that range.

        False if the cell keeps the estimate that it has.
        """
        circuit = self._circuit
        i = self._current
        soc = 5000
        row = circuit.row(soc)
        drop = 0.0
        for _ in range(2):
            row = circuit.row(soc)
            drop = i * (row[0] + row[1] / (1 + abs(i)) + 0.7 * row[2] + 0.4 * row[3])
            soc = circuit.soc_at(mv * 10 - drop)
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
        elif self.restored:
            kept, kept_sigma = self.restored[cell]
            if not rested:  # a load may have stopped a moment ago
                doubt += row[2] + row[3]
            margin = 2 * kept_sigma
            if circuit.soc_at(rest - doubt) - margin <= kept <= circuit.soc_at(rest + doubt) + margin:
                if rested:
                    return False
                if kept_sigma < sigma:
                    soc = kept
                    own = min(own, kept_sigma)
                    sigma = sqrt(kept_sigma**2 + 10000)  # it was saved a while before the reset

        self._charge[cell] = int(_clamp(soc, 0, 10000)) << 16
        at = cell * _FLOATS
        first = (
            0,
            1,
            0,
            0.7 * i,
            0.4 * i,
            0,
            0,
            own,
            0,
            sigma * sigma,
            0,
            0,
            0,
            self._offset_c**2,
            0,
            0,
            0,
            0.0225,
        )
        self._floats[at : at + _FLOATS] = array("f", first)
        return True

    def _filter(self, cell: int, mv: int, stage_mams: int) -> None:
        x = self._floats
        at = cell * _FLOATS
        b, r, side, rc1, rc2, rc3, miss, own, dwell, zz, zb, zs, zr, bb, bs, br, sr, rr = x[at : at + _FLOATS]
        mean, counted, per_mams, per_c, side_per_c, gain1, gain2, gain3, fade, walk_b, walk_r = self._motion

        # Predict.
        extra = -b
        if stage_mams:
            stage = stage_mams * per_mams
            extra += stage
            own += abs(stage) * per_c * 0.03
        mean += extra
        charge = self._charge[cell] + counted + int(extra * per_c * 65536)
        x[at + _RC1] = rc1 = rc1 + (mean - rc1) * gain1
        x[at + _RC2] = rc2 = rc2 + (mean - rc2) * gain2
        x[at + _RC3] = rc3 = rc3 + (mean - rc3) * gain3
        if side_per_c:
            x[at + _SIDE] = side = _clamp(side + mean * side_per_c, -128, 128)
        zb_before = zb
        zb -= per_c * bb
        zz += per_c * (0.46 * abs(mean) - zb - zb_before)
        zs = (zs - per_c * bs) * fade
        zr -= per_c * br
        bs *= fade
        sr *= fade
        bb += walk_b
        rr += walk_r

        if self._measured:
            # The voltage that the circuit expects, and its slope across the range that SOC may lie in.
            circuit = self._circuit
            dt_s, weight_s, miss_gain, past_rc3, past_side, side_doubt, past_doubt = self._trust
            rc3 += past_rc3
            lag2, lag3 = circuit.lag
            surface = min(max((charge >> 16) + int(lag2 * rc2 + lag3 * rc3), 0), 10000)
            reach = int(2.3 * sqrt(zz)) + 14
            low = max(surface - reach, 0)
            high = min(surface + reach, 10000)
            branch = min(max(int(side + past_side), 0), 256)
            rest = circuit.rest(surface, branch)
            rest_low = circuit.rest(low, branch)
            rise = circuit.rest(high, branch) - rest_low
            slope = rise / (16 * (high - low))
            bend = (rest_low - rest + (rise >> 4) * (surface - low) // (high - low) * 16) >> 4
            series, transfer, drop1, drop2, drop3, hysteresis, _ = circuit.row(surface)
            i = self._current - b
            fast = i * (series + transfer / (1 + abs(i))) + drop1 * rc1
            drop = fast + drop2 * rc2 + drop3 * rc3
            error = mv * 10 - (rest >> 4) - bend // 3 - drop * r

            # How far to trust it: `lasting` scales s, and `noise` stands for all that changes faster.
            x[at + _MISS] = miss = miss + (error * error - miss) * miss_gain
            lasting = 31 + hysteresis * side_doubt + 12 * slope
            noise = 120 + 330 * slope + 3.3 * abs(fast) + past_doubt * (drop3 + slope * lag3)
            with_z = zz * slope + zs * lasting + zr * drop
            with_b = zb * slope + bs * lasting + br * drop
            with_s = zs * slope + lasting + sr * drop
            with_r = zr * slope + sr * lasting + rr * drop
            total = (noise * noise + 220.0 * bend * bend + 8.3 * miss) / weight_s
            total += with_z * slope + with_s * lasting + with_r * drop

            # Correct. SOC never moves away from where the voltage points.
            gain = with_r / total
            x[at + _R] = _clamp(r + gain * error, 0.3, 4.0)
            zr -= gain * with_z
            br -= gain * with_b
            sr -= gain * with_s
            rr -= gain * with_r
            if with_z > 0:
                gain = with_b / total
                limit = 2.5 * self._offset_c
                x[at + _B] = _clamp(b + gain * error, -limit, limit)
                bb -= gain * with_b
                bs -= gain * with_s
                gain = with_z / total
                charge += int(gain * error * 65536)
                zz -= gain * with_z
                zb -= gain * with_b
                zs -= gain * with_s
                own += gain * (12 + hysteresis + 0.01 * abs(drop) - slope * own)

            if mv >= circuit.full_mv - _FULL_BAND_MV and abs(mean) < 0.06:
                x[at + _DWELL] = dwell + dt_s
                if dwell + dt_s >= _FULL_DWELL_S and (dwell < _FULL_DWELL_S or mean >= 0):
                    charge = _FULL
                    zz = 900.0
                    own = 10.0
                    zb = zs = zr = 0.0
            elif dwell:
                x[at + _DWELL] = 0

        self._charge[cell] = min(max(charge, 0), _FULL)
        x[at + _OWN] = own
        x[at + _ZZ] = max(zz, 100.0)
        x[at + _ZB] = zb
        x[at + _ZS] = zs
        x[at + _ZR] = zr
        x[at + _BB] = bb
        x[at + _BS] = bs
        x[at + _BR] = br
        x[at + _SR] = sr
        x[at + _RR] = rr
