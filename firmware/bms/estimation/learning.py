"""Learns each cell's capacity and resistance, and how it differs from the others (Plett's bar-delta method).

A cell's error is the pilot's, which all share, plus one of its own; each has a filter.
"""

from micropython import const

from bms.estimation.circuit import clamp
from bms.estimation.errors import GAIN, RESISTANCE, SOC, Errors
from bms.estimation.filters import Filters
from bms.estimation.health import Health
from bms.estimation.judgement import Judgement
from bms.estimation.own import OwnErrors
from bms.estimation.shared import SharedErrors

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from bms.pack import Pack

_OPTIONAL = const("the learning of each cell's capacity and resistance")

_FULL_BP = const(10000)
_LEAST_SIGMA_BP = const(10)
_MOST_SIGMA_BP = const(5000)

# What is saved of a cell: its capacity, its resistance and its filter's sigma of gain, each in steps.
_STEP_BP = const(25)
_STEP_PCT = const(2)
_STEP_SIGMA = const(0.005)
_RESISTANCE_UNIT = const(32)
_CAPACITY_UNIT = const(16384)
_LEARNED_SHARE = const(0.9)  # of the first sigmas
_LEAST_RESTORED_GAIN = const(0.015)  # cells may age or be changed while the board is off
_RESTORED_SHARE = const(0.5)  # of the first sigma of resistance

_LEAST_DIFFERENCE_BP = const(13)  # what the monitor's offsets hide, however long one looks

# All tuned.
_ANY_GAIN = const(0.12)  # the sigma of a told capacity that may be far off
_OWN_AT_FIRST = const(0.26)
_ALIKE_BP = const(430)
_OWN_SHARE = const(0.012)
_PLACED_S = const(20)  # the weight of the reading that a cell is placed by
_OWN_STAGE_ERROR = const(0.042)  # of a stage's reported charge
_GAIN_PER_STAGED_BP = const(1.7e-7)  # that error passes for one of capacity


class LearningFilters(Filters):
    def __init__(self, model: tuple, cells: int, offset_c: float) -> None:
        super().__init__(model, cells, offset_c)
        self.shared = SharedErrors(_ANY_GAIN, offset_c)
        self.own = OwnErrors(cells, self._circuit.hysteresis_rate)
        self.judgement = Judgement()
        self._health = Health(cells)
        self._news = self._news_sigma = 0.0

    def learned(self, pack: Pack) -> list[int]:
        """An integer for each cell, once there has been enough load to learn from."""
        if (
            self.shared.sigma(RESISTANCE) > _LEARNED_SHARE * self.shared.priors[RESISTANCE]
            and min(pack.capacity_sigma) > _LEARNED_SHARE * _ANY_GAIN * _FULL_BP
        ):
            return []
        return [
            (pack.capacity_bp[cell] + _STEP_BP // 2) // _STEP_BP * _CAPACITY_UNIT
            + (pack.resistance_pct[cell] + 1) // _STEP_PCT * _RESISTANCE_UNIT
            + min(round(self._errors_of(cell).sigma(GAIN) / _STEP_SIGMA), _RESISTANCE_UNIT - 1)
            for cell in range(pack.cells)
        ]

    def restore(self, saved: list[int], cells: int) -> None:
        self.restored = saved
        for cell, number in enumerate(saved[cells:]):
            capacity, rest = divmod(number, _CAPACITY_UNIT)
            resistance, sigma = divmod(rest, _RESISTANCE_UNIT)
            self.cells.gain[cell] = _FULL_BP / _STEP_BP / max(capacity, 1)
            self.cells.resistance[cell] = resistance * _STEP_PCT / 100
            errors = self._errors_of(cell)
            errors.reset(GAIN, max(sigma * _STEP_SIGMA, _LEAST_RESTORED_GAIN))
            errors.reset(RESISTANCE, errors.priors[RESISTANCE] * _RESTORED_SHARE)
            self.cells.correct(cell, errors.found, 0)  # keeps both within bounds

    def forget(self, cell: int) -> None:
        """The others are known only against the pilot, so to forget the pilot is to forget them too."""
        for each in [cell] if cell else range(len(self.cells.gain)):
            errors = self._errors_of(each)
            for kind in GAIN, RESISTANCE:
                errors.reset(kind, errors.priors[kind])

    def _errors_of(self, cell: int) -> Errors:
        if not cell:
            return self.shared
        self.own.start(cell)
        return self.own

    def _resistance_sigma(self) -> float:
        return self.shared.sigma(RESISTANCE) + self.own_resistance_sigma

    def _predict(self, cell: int, moved: float, staged: float) -> None:
        if staged:
            self._health.note_stage(cell, staged * self.cells.gain[cell])
        if cell:
            staged -= self._pilot_staged
            self.own.start(cell)
            self.own.predict(cell, moved, self._dt_s, self.cells)
            if staged:
                self.own.drift(_OWN_STAGE_ERROR * staged)
                self.own.widen(GAIN, _GAIN_PER_STAGED_BP * abs(staged))
        else:
            super()._predict(cell, moved, staged)
            self.shared.widen(GAIN, _GAIN_PER_STAGED_BP * abs(staged))
            self._pilot_staged = staged

    def _read_pilot(self, miss: float) -> None:
        shared = self.shared
        self.own.refer_to(miss, self.cells, self._circuit)
        self.judgement.judge_model(miss, shared, self.cells, self._circuit)
        super()._read_pilot(miss)
        if self._news:
            shared.anchor(self._news, self._news_sigma)
            self._news = 0.0

    def _compare(self, cell: int, miss: float) -> None:
        if self._placing and self._circuit.hysteresis_rate:  # one reading tells no more than it has
            return
        dt_s = _PLACED_S if self._placing else self._dt_s
        self._share = self.own.correct(cell, miss, dt_s, self.cells, self._circuit)
        self.cells.correct(cell, self.own.found, 1)

    def _anchor(self, cell: int, gap: float, sigma: int) -> None:
        """A gap that is more likely shared than the cell's own is news for all of them, in the next frame."""
        shared, own = self.shared, self.own
        if not cell:
            shared.anchor(gap, sigma)
            return
        news = gap * shared.variance(SOC) / (shared.variance(SOC) + own.variance(SOC))
        if abs(news) > sigma + own.sigma(SOC):
            self._news, self._news_sigma = news, sigma + own.sigma(SOC)
        else:
            own.start(cell)
            own.anchor(gap, sigma)
            self.cells.correct(cell, own.found, 1)

    def _start(self, pack: Pack, cell: int, sigma: int) -> None:
        super()._start(pack, cell, sigma)
        self.own.start(cell)
        unlike = min(
            abs(sigma * sigma - self.shared.variance(SOC)) ** 0.5,
            abs(self.cells.soc(cell) - self.cells.soc(0)) + _ALIKE_BP,
        )
        self.own.reset(SOC, max(unlike, min(_OWN_AT_FIRST * sigma, _ALIKE_BP)))

    def _publish(self, pack: Pack, cell: int) -> None:
        cells, shared, own, fit = self.cells, self.shared, self.own, self.judgement
        soc_variance, gain_variance, resistance_variance = (
            0.0,
            shared.variance(GAIN),
            shared.variance(RESISTANCE),
        )
        if cell:
            soc_variance = own.variance(SOC) + (_OWN_SHARE * (cells.soc(cell) - cells.soc(0))) ** 2
            gain_variance += own.variance(GAIN)
            resistance_variance += own.variance(RESISTANCE)
            self.own_resistance_sigma = max(self.own_resistance_sigma, own.sigma(RESISTANCE))
        else:
            fit.judge_capacity(shared, cells.gain[0])
            self._difference = self.own_resistance_sigma = 0.0
        self._difference = max(self._difference, soc_variance)
        pack.soc[cell] = clamp(cells.soc(cell) + round(fit.shift * self._share), 0, _FULL_BP)
        sigma = int((soc_variance + fit.variance * self._share**2) ** 0.5)
        pack.soc_sigma[cell] = clamp(sigma + shared.misfit_bp, _LEAST_SIGMA_BP, _MOST_SIGMA_BP)
        pack.capacity_bp[cell] = capacity = round(_FULL_BP / cells.gain[cell])
        pack.capacity_sigma[cell] = int(capacity * gain_variance**0.5)
        pack.resistance_pct[cell] = resistance = round(100 * cells.resistance[cell])
        pack.resistance_sigma[cell] = int(resistance * resistance_variance**0.5) + 1

    def end(self, pack: Pack, current_c: float) -> None:
        super().end(pack, current_c)
        pack.soc_difference_sigma = min(int((self._difference + _LEAST_DIFFERENCE_BP**2) ** 0.5), _FULL_BP)
        if not self.waking.watching:
            self._health.review(pack, self, self._dt_ms)
