"""Readers for firmware files. Each gives the pieces by address, or a ValueError that says what is wrong."""

import codecs
import io
import struct
import zlib

import intelhex
from rp2040py.device.load_flash import UF2_BLOCK_SIZE, decode_block

Pieces = dict[int, bytes]

_CUT_SHORT = "it is cut short"
_UF2_TAIL = struct.Struct("<24xII")  # the number of blocks, and the family
_RP2040_FAMILY = 0xE48BFF56
# DfuSe, after ST's UM0391.
_DFU_PREFIX = struct.Struct("<6xIB")  # the size without the suffix, and the number of targets
_DFU_TARGET = struct.Struct("<270xI")  # the number of elements
_DFU_ELEMENT = struct.Struct("<II")  # the address and the size
_DFU_SUFFIX_BYTES = 16
_HEX_END = ":00000001FF"


def read(data: bytes) -> Pieces:
    """The content says which format it is."""
    if data.startswith(b"UF2\n"):
        return _uf2(data)
    if data.startswith(b"DfuSe"):
        return _dfu(data)
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    lines = data.decode("utf-16" if wide else "utf-8-sig", errors="replace").upper().split()
    if lines and lines[0].startswith(":"):
        return _hex(lines)
    raise ValueError("it is not in the .uf2, .dfu or .hex format" if data else "it is empty")


def _uf2(data: bytes) -> Pieces:
    blocks = [data[at : at + UF2_BLOCK_SIZE] for at in range(0, len(data), UF2_BLOCK_SIZE)]
    if len(data) % UF2_BLOCK_SIZE or len(blocks) < _UF2_TAIL.unpack_from(data)[0]:
        raise ValueError(_CUT_SHORT)
    if any(_UF2_TAIL.unpack_from(block)[1] != _RP2040_FAMILY for block in blocks):
        raise ValueError("it is a .uf2 file for another chip than the RP2040")
    return {block.flash_address: bytes(block.payload) for block in map(decode_block, blocks)}


def _dfu(data: bytes) -> Pieces:
    pieces = {}
    try:
        size, targets = _DFU_PREFIX.unpack_from(data)
        if len(data) < size:
            raise ValueError(_CUT_SHORT)
        if zlib.crc32(data[:-4]) ^ 0xFFFF_FFFF != int.from_bytes(data[-4:], "little"):
            raise ValueError(_CUT_SHORT if len(data) < size + _DFU_SUFFIX_BYTES else "its checksum is wrong")
        file = io.BytesIO(data[_DFU_PREFIX.size :])
        for _ in range(targets):
            for _ in range(_DFU_TARGET.unpack(file.read(_DFU_TARGET.size))[0]):
                address, length = _DFU_ELEMENT.unpack(file.read(_DFU_ELEMENT.size))
                pieces[address] = file.read(length)
    except struct.error:
        raise ValueError(_CUT_SHORT) from None
    return pieces


def _hex(lines: list[str]) -> Pieces:
    if _HEX_END not in lines:
        raise ValueError(_CUT_SHORT)
    try:
        records = intelhex.IntelHex(io.StringIO("\n".join(lines)))
    except (intelhex.IntelHexError, ValueError) as error:
        raise ValueError(f"it is damaged: {error}") from None
    return {start: records.gets(start, end - start) for start, end in records.segments()}
