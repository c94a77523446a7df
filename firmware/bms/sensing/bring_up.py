"""Addresses a stack of BQ76PL536A monitors and sets them up. Loaded only while that goes on."""

from micropython import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Iterator

    from bms.sensing.link import Link
    from bms.sensing.monitor import Monitor

_EVERY_CHIP = const(0x3F)
_ALERT_STATUS = const(0x20)
_FAULT_STATUS = const(0x21)
_ADC_CONTROL = const(0x30)
_IO_CONTROL = const(0x31)
_CB_TIME = const(0x33)
_ADDRESS_CONTROL = const(0x3B)
_RESET = const(0x3C)
_FUNCTION_CONFIG = const(0x40)
_IO_CONFIG = const(0x41)
_CONFIG_COV = const(0x42)  # the comparators' registers follow it

_RESET_CODE = const(0xA5)
_RESET_US = const(1000)
_ASSIGNED = const(0x80)
_BRICK_AND_THERMISTORS = const(0x38)  # in ADC_CONTROL, beside the number of the last cell
_DIVIDERS_ON = const(0x03)
_GPIO_IN = const(0x20)  # in IO_CONTROL: it reads a pin, not what was written
_BLEED_S = const(2)
_BRICK_ON_GPAI = const(0x10)  # in FUNCTION_CONFIG, beside the count of unused inputs
_CRC_OFF_THE_PIN = const(0x80)  # CRCNOFLT: a bad packet is dropped and flagged, but opens no switch
_ALERTS = const(0xEF)  # the bits that writing a 1 clears
_FAULTS = const(0x2F)
_TRIES = const(3)


def steps(monitor: Monitor, comparators: tuple[int, ...]) -> Iterator[None]:
    """A generator, so that a tall stack's set-up is spread over ticks. It raises OSError if that fails."""
    link = monitor.link
    for height in range(1, len(monitor.chips) + 1):  # a reset stops at the first chip with no address
        link.write(_EVERY_CHIP, _RESET, _RESET_CODE)
        monitor.sleep_us(_RESET_US)
        for address in range(1, height + 1):
            if not _assign(link, address):
                raise OSError(monitor.silence(address))
            yield
    retries = link.retries
    if monitor.has_unaddressed_chip():
        raise OSError("more monitors than the profile's %d" % len(monitor.chips))
    link.retries = retries  # silence was the right answer
    for address, cells in enumerate(monitor.chips, 1):
        yield from _configure(link, address, cells, comparators)
        for register, bits in (_ALERT_STATUS, _ALERTS), (_FAULT_STATUS, _FAULTS):
            for _ in range(_TRIES):
                monitor.clear(address, register, bits)
                if link.holds(address, register, 0):
                    break
            yield


def _assign(link: Link, address: int) -> bool:
    for _ in range(_TRIES):
        link.write(0, _ADDRESS_CONTROL, _ASSIGNED | address)
        if link.holds(address, _ADDRESS_CONTROL, _ASSIGNED | address):
            return True
    return False


def _configure(link: Link, address: int, cells: int, comparators: tuple[int, ...]) -> Iterator[None]:
    values = [
        (_ADC_CONTROL, _BRICK_AND_THERMISTORS | cells - 1),
        (_IO_CONTROL, _DIVIDERS_ON),
        (_CB_TIME, _BLEED_S),
        (_FUNCTION_CONFIG, _BRICK_ON_GPAI | (6 - cells) << 2),
        (_IO_CONFIG, _CRC_OFF_THE_PIN),
    ]
    for register, value in values + list(enumerate(comparators, _CONFIG_COV)):
        if not link.set(address, register, value, ~_GPIO_IN if register == _IO_CONTROL else 0xFF):
            raise OSError("monitor %d does not keep register %02x" % (address, register))
        yield
