"""The cell file's tables at the pack's temperature. SOC is in 0.01 %, voltages in 0.1 mV."""

from array import array

from micropython import const

from bms.estimation.kernels import blend, locate

_TABLES = const(7)  # at 1 C: series, transfer and three RC drops; then hysteresis and OCV shift
_SHIFT_BIAS = const(5000)
_STALE_DC = const(5)


class Circuit:
    def __init__(self, model: tuple) -> None:
        self.full_mv, self.time_constants_s, self.hysteresis_rate, temperatures_dc = model[:4]
        self._lags, self.points, self._ocv, self.table_points = (array("H", b) for b in model[4:8])
        self._tables = model[8]  # the largest, and only viper reads it, so it is not copied
        self._kelvin_d = array("H", [dc + 2732 for dc in temperatures_dc])
        self._table = array("H", bytes(2 * _TABLES * len(self.table_points)))
        self.branches = array("H", bytes(4 * len(self.points)))  # after discharge, after charge, in turn
        self._middle = array("H", self._ocv)
        self._row = array("H", bytes(2 * _TABLES))
        self.lag = array("H", bytes(4))
        self._temperature_dc = -9999

    def set_temperature(self, dc: int) -> None:
        if abs(dc - self._temperature_dc) < _STALE_DC:
            return
        self._temperature_dc = dc
        place = locate(self._kelvin_d, len(self._kelvin_d) - 1, dc + 2732)
        blend(self.lag, self._lags, 2, place)
        blend(self._table, self._tables, len(self._table), place)
        for i, soc in enumerate(self.points):
            row = self.row(soc)
            middle = self._middle[i] = self._ocv[i] + row[6] - _SHIFT_BIAS
            self.branches[2 * i] = middle - row[5]
            self.branches[2 * i + 1] = middle + row[5]

    def row(self, soc: int) -> array:
        """Every table's value at this SOC. The next call overwrites it."""
        blend(self._row, self._table, _TABLES, locate(self.table_points, len(self.table_points) - 1, soc))
        return self._row

    def soc_at(self, voltage: float) -> int:
        """The SOC that rests at this voltage, midway in the hysteresis."""
        points = self.points
        place = locate(self._middle, len(points) - 1, int(voltage))
        low = points[place >> 12]
        return low + ((points[(place >> 12) + 1] - low) * (place & 4095) + 2048 >> 12)
