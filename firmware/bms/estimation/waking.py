"""What the pack was doing before the estimator woke, as far as the time since can tell."""

from math import exp

from micropython import const

from bms.estimation.circuit import clamp

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from bms.estimation.cells import Cells
    from bms.estimation.circuit import Circuit
    from bms.pack import Pack

_FULL_BP = const(10000)
_MV = const(10)
_FORGOTTEN_S = const(36000.0)

# While the pack stays idle, its voltage is watched for relaxation.
_WATCH_S = const(30)
_STEADY = const(2 * _MV)
_PROOF_S = const(0.9)  # of steady voltage, to count as rested
_COLD_PROOF_S = const(25)
_COLD_DC = const(150)
_DRIFT_KNOWN_S = const(5)  # before this, the worst is assumed:
_RELAXING = const(80 * _MV)  # after about 1 C
_RELAXING_FLAT = const(200 * _MV)  # after 5 C, if LFP cells look alike: their SOC, once dropped, is long lost
_DRIFT_MARGIN = const(1.25)

# A pack that was not rested is taken to have had much the same load before as since. All tuned.
_PAST_SHARE = const(1.4)
_PAST_SETTLING_S = const(27)  # for the mean load since waking to mean something
_PAST_ROOM_BP = const(1500)  # a cell this near to full has not been discharging for long, and the reverse
_SIDE_PER_C = const(5200)  # of 128
_HISTORY_BP = const(4900)  # the charge that wipes out an unknown side, at a hysteresis rate of 1
_LOADED_DOUBT_C = const(3.3)  # how much load may be unaccounted for, as the noise of one second
_RESTED_DOUBT_C = const(2.0)
_DOUBT_FADES_S = const(130)


class Waking:
    def __init__(self, circuit: Circuit) -> None:
        self._circuit = circuit
        self.age_s = 0.0
        self.watching = True
        self.rested = False
        self.relaxing = 0.0  # how far from rest the voltage may be, in 0.1 mV
        self.history = 1.0  # how much of the hysteresis still depends on the time before
        self.doubt_c = 0.0
        self._first_highest = 0
        self._moved = 0.0

    def watch(self, pack: Pack, idle: bool) -> bool:
        """Judge a scan. True while the cells are to be placed by their voltages: at first, and while idle."""
        lowest, highest = min(pack.cell_mv) * _MV, max(pack.cell_mv) * _MV
        self.watching = idle and self.age_s < _WATCH_S
        if not self._first_highest:
            self._first_lowest, self._first_highest = lowest, highest
        elif not self.watching:
            return False
        drift = (abs(lowest - self._first_lowest) + abs(highest - self._first_highest)) // 2
        proof_s = _COLD_PROOF_S if pack.coldest_dc < _COLD_DC else _PROOF_S
        self.rested = drift < _STEADY and self.age_s > proof_s
        self.relaxing = _RELAXING
        if self.age_s > _DRIFT_KNOWN_S:
            self.relaxing = _DRIFT_MARGIN * drift * self._circuit.time_constants_s[1] / self.age_s
        elif self._circuit.hysteresis_rate and highest - lowest < _RELAXING:
            self.relaxing = _RELAXING_FLAT
        return True

    def follow(self, cells: Cells, dt_s: float, mean_c: float) -> None:
        if self.age_s > _FORGOTTEN_S and self.history < 0.01:
            return
        self.age_s = age_s = self.age_s + dt_s
        _, medium_s, slow_s = self._circuit.time_constants_s
        self.relaxing *= exp(-dt_s / medium_s)
        self.history /= 1 + cells.traffic_bp * self._circuit.hysteresis_rate / _HISTORY_BP
        self.doubt_c = (_RESTED_DOUBT_C if self.rested else _LOADED_DOUBT_C) * exp(-age_s / _DOUBT_FADES_S)
        self._moved += mean_c * dt_s
        past_c = 0.0
        if not self.rested:
            first_soc = cells.soc(0) - self._moved * cells.bp_per_c / dt_s
            room = first_soc if self._moved > 0 else _FULL_BP - first_soc
            past_c = self._moved / (age_s + _PAST_SETTLING_S) * clamp(room / _PAST_ROOM_BP, 0, 1)
        cells.past_c = _PAST_SHARE * past_c * exp(-age_s / slow_s)
        cells.past_side = self.history * clamp(_SIDE_PER_C * past_c, -128, 128)
