"""Packs the `bms` package into one file for a small filesystem. firmware/unpack.py has the format."""

import zlib

from evencell.deploy.deflate import deflated

# Unpacking needs a window of this many bits in RAM. While the firmware runs, the heap has only small gaps.
_WINDOW_BITS = 13
_SMALL_WINDOW_BITS = 9
_ENTRY_BYTES = 7


def packed(files: dict[str, bytes], borrowed: set[str]) -> bytes:
    """`borrowed` are the files that are loaded while the firmware runs."""
    late = {files[name] for name in borrowed}
    contents = {name.removeprefix("bms"): data for name, data in files.items()}
    folders = sorted({name.rpartition("/")[0] for name in contents} - {""})
    streams_start = 2 + _ENTRY_BYTES * (len(contents) + len(folders))
    places: dict[bytes, int] = {}
    streams = b""
    for data in dict.fromkeys(contents.values()):
        places[data] = streams_start + len(streams)
        bits = _SMALL_WINDOW_BITS if data in late else min(len(data).bit_length(), _WINDOW_BITS)
        bits = max(bits, _SMALL_WINDOW_BITS)
        streams += bytes([bits]) + deflated(data, bits)
    entries = dict.fromkeys(folders, 0) | {name: places[data] for name, data in contents.items()}
    index = b"".join(zlib.crc32(name.encode()).to_bytes(4) + at.to_bytes(3) for name, at in entries.items())
    return len(index).to_bytes(2) + index + streams
