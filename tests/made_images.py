"""Small firmware files, written from the formats' descriptions, for tests that have no MicroPython image."""

import struct
import zlib

FLASH = 0x0800_0000
CODE = 0x100  # from the start of the flash
PYBOARD = "PYBv1.1 with STM32F405RG"
NUCLEO = "NUCLEO-F446RE with STM32F446xx"


def program(machine=PYBOARD, code=b"\xfe\xe7"):
    """A vector table, Thumb code, and the words by which an image is known."""
    vectors = struct.pack("<II", 0x2000_1000, FLASH + CODE + 1).ljust(CODE, b"\0")
    return vectors + code + f"\0MicroPython\0usb_mode\0{machine}\0".encode()


def dfu(data, address=FLASH):
    """ST's UM0391."""
    element = struct.pack("<II", address, len(data)) + data
    target = struct.pack("<6sBI255sII", b"Target", 0, 1, b"ST...", len(element), 1) + element
    body = struct.pack("<5sBIB", b"DfuSe", 1, 11 + len(target), 1) + target
    body += struct.pack("<4H3sB", 0, 0xDF11, 0x0483, 0x011A, b"UFD", 16)
    return body + struct.pack("<I", zlib.crc32(body) ^ 0xFFFF_FFFF)


def intel_hex(data, address=FLASH):
    def record(kind, offset, payload):
        fields = struct.pack(">BHB", len(payload), offset, kind) + payload
        return f":{fields.hex().upper()}{-sum(fields) & 0xFF:02X}\r\n"

    rows = [record(0, (address & 0xFFFF) + at, data[at : at + 16]) for at in range(0, len(data), 16)]
    return "".join([record(4, 0, struct.pack(">H", address >> 16)), *rows, record(1, 0, b"")]).encode()
