"""Packs the `bms` package into one file for a small filesystem. firmware/unpack.py has the format."""

import functools
import zlib

# Unpacking needs a window of this many bits in RAM. While the firmware runs, the heap has only small gaps.
_WINDOW_BITS = 13
_RUNNING_WINDOW_BITS = 9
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
        streams += _compressed(
            data, _RUNNING_WINDOW_BITS if data in late else min(len(data).bit_length(), _WINDOW_BITS)
        )
    entries = dict.fromkeys(folders, 0) | {name: places[data] for name, data in contents.items()}
    index = b"".join(zlib.crc32(name.encode()).to_bytes(4) + at.to_bytes(3) for name, at in entries.items())
    return len(index).to_bytes(2) + index + streams


@functools.cache
def _compressed(data: bytes, window_bits: int) -> bytes:
    """The memory level sets the size of zlib's blocks, and which size is best depends on the data."""
    tries = (
        zlib.compressobj(9, zlib.DEFLATED, max(window_bits, _RUNNING_WINDOW_BITS), level)
        for level in range(4, 10)
    )
    return min((attempt.compress(data) + attempt.flush() for attempt in tries), key=len)
