"""Pack current from a shunt, through an INA228 (TI SLYS021) that also counts the charge between two ticks."""

from micropython import const

from bms.memory import part
from bms.sensing.current import CurrentSensor

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

    from bms.pack import Pack
    from bms.settings import Settings

_CONFIG = const(0x00)
_ADC_CONFIG = const(0x01)
_CURRENT = const(0x07)  # with SHUNT_CAL as it leaves reset, this is the shunt's own count
_CHARGE = const(0x0A)  # those counts times seconds
_DIAG_ALRT = const(0x0B)
_SOVL = const(0x0C)
_SUVL = const(0x0D)
_DEVICE_ID = const(0x3F)

_RESET = const(0x8000)  # in CONFIG
_CLEAR_CHARGE = const(0x4000)
_FINE_RANGE = const(0x0010)
_SHUNT_FOR_51_MS = const(
    0xA007
)  # 1024 conversions of 50 us: whole cycles of ripple at 100 and 120 Hz, nearly
_OPTIONS = const(0xF000)  # in DIAG_ALRT
_LATCH = const(0x8000)  # a reset clears it
_SATURATED = const(0x0260)  # MATHOF, SHNTOL, SHNTUL
_CONVERTED = const(0x0002)
_TRIM_IS_GOOD = const(0x0001)
_NEAR_THE_RAIL = const(32_000)  # of 32,768

_FULL = const(1 << 19)  # counts from zero to either rail
_FINER_BITS = const(6)  # than the ADC's counts
_CHARGE_BITS = const(24)  # of the 40; they stay a small integer, and last 16 s at either rail
_WIDE_NV = const(100_000_000)  # a range above this is the wider of the two
_RESET_MS = const(1)
_FIRST_RESULT_MS = const(60)
_IDLE_MS = const(150)  # two ticks
_DOUBT_MS = const(1000)  # after a reset; it outlasts the fault's delay


def _signed(value: int, bits: int) -> int:
    half = 1 << bits - 1
    return (value + half & 2 * half - 1) - half


class Ina228(CurrentSensor):
    def __init__(self, config: Any, clock: Any) -> None:
        hardware, pins = config.HARDWARE, config.PINS
        open_i2c = part(config, "i2c")
        self._open_bus = lambda: open_i2c(pins)
        self._bus: Any = None
        self._address = hardware["ina228_address"]
        self._range_bit = _FINE_RANGE * (hardware["current_range_ma"] * hardware["shunt_uohm"] < _WIDE_NV)
        self._sleep_ms = clock.sleep_ms
        self._replies = {size: bytearray(size) for size in (2, 3, 5)}
        self._charge = self._idle_ms = self._doubt_ms = 0
        self._ma_per_count = 0.0
        self.range_ma = hardware["current_range_ma"]
        self._boot_counts = 0  # its offset is too small to matter, so what flows at boot is real
        try:
            self._start()
            clock.sleep_ms(_FIRST_RESULT_MS)
        except OSError:
            self._bus = None  # the first tick reports it

    def configure(self, settings: Settings) -> None:
        CurrentSensor.configure(self, settings)
        self._ma_per_count = self._sign * self.range_ma / _FULL * settings.current_gain_bp / 10000

    def sense(self, pack: Pack, dt_ms: int = 0) -> None:
        pack.current_ma = pack.missed_mams = 0
        try:
            counts, charge = self._fine_counts(), self._register(_CHARGE, 5)
            trouble = self._trouble(dt_ms)  # last, so that it vouches for those
            if not trouble:
                self._take(pack, counts, charge, dt_ms)
        except OSError:
            self._bus = None  # a controller that was upset in mid-transfer needs setting up again
            trouble = "no answer from an INA228"
        if trouble:
            pack.problems["current_sensor"] = trouble

    def _trouble(self, dt_ms: int) -> str:
        flags = self._register(_DIAG_ALRT, 2)
        self._doubt_ms = max(self._doubt_ms - dt_ms, 0)
        self._idle_ms = 0 if flags & _CONVERTED else self._idle_ms + dt_ms
        if flags & (_OPTIONS | _TRIM_IS_GOOD) != _LATCH | _TRIM_IS_GOOD or self._idle_ms > _IDLE_MS:
            self._doubt_ms = _DOUBT_MS
            self._start()
        if self._doubt_ms:
            return "the INA228 was reset, or stopped converting"
        return "the INA228 is saturated" if flags & _SATURATED else ""

    def _take(self, pack: Pack, counts: int, charge: int, dt_ms: int) -> None:
        """Each count is taken against the last, so one that is misread is made good by the next."""
        moved, self._charge = _signed(charge - self._charge, _CHARGE_BITS), charge
        pack.current_ma = round(counts * self._ma_per_count) - self._sign * self._zero
        pack.missed_mams = round((1000 * moved - counts * dt_ms) * self._ma_per_count)

    def _start(self) -> None:
        self._charge = self._idle_ms = 0
        if self._register(_DEVICE_ID, 2) >> 4 != 0x228:
            raise OSError
        self._write(_CONFIG, _RESET)
        self._sleep_ms(_RESET_MS)
        self._write(_ADC_CONFIG, _SHUNT_FOR_51_MS)
        self._write(_SOVL, _NEAR_THE_RAIL)
        self._write(_SUVL, -_NEAR_THE_RAIL)
        self._write(_CONFIG, self._range_bit | _CLEAR_CHARGE)
        self._write(_CONFIG, self._range_bit)
        self._write(_DIAG_ALRT, _LATCH)  # last, so that it stands for the whole set-up

    def _counts(self) -> int:
        """For a calibration."""
        try:
            return (self._fine_counts() >> _FINER_BITS - 1) + 1 >> 1
        except OSError:
            raise ValueError("no answer from an INA228")

    def _fine_counts(self) -> int:
        return _signed(self._register(_CURRENT, 3), 24) >> 4

    def _register(self, register: int, size: int) -> int:
        """Its lowest three bytes."""
        self._bus = self._bus or self._open_bus()
        reply = self._replies[size]
        self._bus.readfrom_mem_into(self._address, register, reply)
        return (reply[-3] << 16 if size > 2 else 0) | reply[-2] << 8 | reply[-1]

    def _write(self, register: int, value: int) -> None:
        self._bus.writeto_mem(self._address, register, bytes((value >> 8 & 0xFF, value & 0xFF)))
