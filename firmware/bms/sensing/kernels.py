"""The loops over bytes and cells, in viper. No array here holds a negative number."""

import micropython
from micropython import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

    ptr8 = ptr16 = ptr32 = Any

_TS_OPEN = const(120)  # counts; about -50 C on TI's divider
_TS_SHORTED = const(16000)  # about 130 C


@micropython.viper
def crc8(table: ptr8, header: ptr8, reply: ptr8, end: int) -> int:
    """Over the three header bytes as sent, then reply[3:end]. Zero if that includes a good CRC."""
    crc = table[table[table[header[0]] ^ header[1]] ^ header[2]]
    for i in range(3, end):
        crc = table[crc ^ reply[i]]
    return crc


@micropython.viper
def decode(reply: ptr8, cell_mv: ptr16, thermistors: ptr16, chip: int, first: int, count: int) -> int:
    """Unpack registers 0x00-0x12. Returns the brick's mV less the sum of its cells'."""
    # x/16383 is (x + x/16384)/16384 to well under a millivolt; the RP2040 has no divide instruction.
    x = (((reply[4] & 0x3F) << 8) | reply[5]) * 33333
    excess = (x + (x >> 14) + 8192) >> 14
    at = 6
    for cell in range(first, first + count):
        x = (((reply[at] & 0x3F) << 8) | reply[at + 1]) * 6250
        x = (x + (x >> 14) + 8192) >> 14
        cell_mv[cell] = x
        excess -= x
        at += 2
    thermistors[2 * chip] = (reply[18] << 8) | reply[19]
    thermistors[2 * chip + 1] = (reply[20] << 8) | reply[21]
    return excess


@micropython.viper
def survey(new: ptr16, old: ptr16, cells: int, out: ptr32) -> int:
    """Returns the sum. Sets out to the cells that are lowest, highest, fell most and rose most."""
    lowest = highest = fell = rose = total = 0
    low = fall = 0x10000
    high = rise = 0 - 0x10000
    for i in range(cells):
        mv = new[i]
        total += mv
        if mv < low:
            low = mv
            lowest = i
        if mv > high:
            high = mv
            highest = i
        mv -= old[i]
        if mv < fall:
            fall = mv
            fell = i
        if mv > rise:
            rise = mv
            rose = i
    out[0] = lowest
    out[1] = highest
    out[2] = fell
    out[3] = rose
    return total


@micropython.viper
def temperatures(counts: ptr16, channels: int, fitted: int, curve: ptr16, dk: ptr16, out: ptr32) -> int:
    """Set dk to tenths of a kelvin, 0 where unfitted or failed, and out to the coldest and hottest.

    Returns the first failed channel, or -1. `curve` has a point every 128 counts.
    """
    failed = -1
    coldest = 0xFFFF
    hottest = 0
    for i in range(channels):
        value = 0
        if (fitted >> (i & 1)) & 1:
            raw = counts[i]
            if raw >= _TS_OPEN and raw <= _TS_SHORTED:
                value = curve[raw >> 7]
                value += ((curve[(raw >> 7) + 1] - value) * (raw & 127)) >> 7
                if value < coldest:
                    coldest = value
                if value > hottest:
                    hottest = value
            elif failed < 0:
                failed = i
        dk[i] = value
    out[0] = coldest
    out[1] = hottest
    return failed
