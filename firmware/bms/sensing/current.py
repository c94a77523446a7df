"""Pack current from a shunt amplifier or Hall sensor whose output is mid-scale at 0 A."""

from micropython import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable

    from bms.pack import Pack
    from bms.settings import Settings

_FULL = const(8192)  # counts from mid-scale to either rail
_RAIL = const(8050)  # a working amplifier saturates short of this
_ROUNDING = const(10)  # half a count in the sum of four reads, and their mean low bits
_BOOT_READS = const(8)
_CALIBRATION_READS = const(32)
_NOISE_COUNTS = const(16)  # three sigma of a reading, for the RP2040's 8.7 effective bits
_LEAST_SHARE = const(0.05)  # of the range; a smaller current says little about the gain


class CurrentSensor:
    noise_ma = 0

    def __init__(self, read_u16: Callable[[], int], range_ma: int) -> None:
        self.range_ma = range_ma
        self.noise_ma = range_ma * _NOISE_COUNTS // _FULL
        self._read = read_u16
        self.offset_ma = 0  # what it read at boot, with the switches open, at the present calibration
        self._zero = self._scale = self._shift = self._sign = 0
        self._boot_counts = round(sum([self._counts() for _ in range(_BOOT_READS)]) / _BOOT_READS)

    def configure(self, settings: Settings) -> None:
        scale = self.range_ma * settings.current_gain_bp // 10000
        shift = 13
        while scale >= 1 << 16:  # keeps the product a small integer
            scale >>= 1
            shift -= 1
        self._scale, self._shift = scale, shift
        self._zero = self.range_ma * settings.current_zero_bp // 10000
        self._sign = -1 if settings.current_reversed else 1
        self.offset_ma = self._ma(self._boot_counts) if abs(self._boot_counts) <= _RAIL else 0

    def _ma(self, counts: int) -> int:
        return self._sign * ((((counts * self._scale >> (self._shift - 1)) + 1) >> 1) - self._zero)

    def _counts(self) -> int:
        read = self._read
        return ((read() + read() + read() + read() + _ROUNDING) >> 4) - _FULL

    def sense(self, pack: Pack, dt_ms: int = 0) -> None:
        counts = self._counts()
        if abs(counts) > _RAIL:
            pack.current_ma = 0
            pack.problems["current_sensor"] = "output at a rail"
        else:
            pack.current_ma = self._ma(counts)

    def calibration(self, true_ma: int, settings: Settings) -> dict[str, int]:
        """The setting that makes the present reading equal `true_ma`: the zero for 0, else the gain."""
        # As a share of the range.
        reading = sum(self._counts() for _ in range(_CALIBRATION_READS)) / (_CALIBRATION_READS * _FULL)
        if not true_ma:
            return {"current_zero_bp": round(reading * settings.current_gain_bp)}
        if abs(reading) < _LEAST_SHARE or abs(true_ma) > self.range_ma:
            raise ValueError("needs 5 to 100 %% of the sensor's %d mA" % self.range_ma)
        true_ma *= self._sign
        if true_ma * reading < 0:
            raise ValueError("the sensor is reversed: set current_reversed %d" % (self._sign > 0))
        return {"current_gain_bp": round((true_ma + self._zero) * 10000 / self.range_ma / reading)}
