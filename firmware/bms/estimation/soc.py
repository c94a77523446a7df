"""State of charge for every cell."""

from array import array

from bms.estimation.kernels import locate


class Estimator:
    def __init__(self, model: tuple, cells: int, capacity_mah: int, offset_ma: int = 0) -> None:
        self._points = array("H", model[5])
        self._volts = array("H", model[6])
        self._per_mams = 1e4 / 3.6e6 / capacity_mah
        self._soc = [-1.0] * cells

    def update(self, pack, dt_ms: int) -> None:  # noqa: ANN001
        points = self._points
        for i, soc in enumerate(self._soc):
            if soc < 0:
                if not (pack.fresh and pack.quiet):
                    return
                place = locate(self._volts, len(points) - 1, pack.cell_mv[i] * 10)
                k = place >> 12
                soc = points[k] + (points[k + 1] - points[k]) * (place & 4095) / 4096
            soc = min(max(soc + (pack.current_ma + pack.stage_ma[i]) * dt_ms * self._per_mams, 0), 10000)
            self._soc[i] = soc
            pack.soc[i] = int(soc)
            pack.soc_sigma[i] = 100
        pack.soc_difference_sigma = 25
        pack.soc_ready = True

    def saved(self) -> list[int]:
        return [int(max(soc, 0)) << 14 | 100 for soc in self._soc]

    def restore(self, saved: list[int]) -> None:
        pass
