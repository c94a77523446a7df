"""Packs the `bms` package into one file for a small filesystem. firmware/unpack.py has the format."""

import zlib

from evencell.deploy.deflate import deflated

# A file's first byte says how it is packed. Any other value is the size of its own window, in bits.
_PLAIN = 0
_SMALLEST_WINDOW, _LARGEST_WINDOW = 10, 13
_ENTRY_BYTES = 7


def packed(files: dict[str, bytes], borrowed: set[str]) -> bytes:
    """`borrowed` are loaded while the firmware runs. They stay plain, for want of a gap to unpack in."""
    late = {files[name] for name in borrowed}
    contents = {name.removeprefix("bms"): data for name, data in files.items()}
    folders = sorted({name.rpartition("/")[0] for name in contents} - {""})
    streams_start = 2 + _ENTRY_BYTES * (len(contents) + len(folders))
    places: dict[bytes, int] = {}
    streams = b""
    for data in dict.fromkeys(contents.values()):
        places[data] = streams_start + len(streams)
        if data not in late:
            bits = min(max(len(data).bit_length(), _SMALLEST_WINDOW), _LARGEST_WINDOW)
            streams += bytes([bits]) + deflated(data, bits)
        else:
            streams += bytes([_PLAIN]) + data
    entries = dict.fromkeys(folders, 0) | {name: places[data] for name, data in contents.items()}
    index = b"".join(zlib.crc32(name.encode()).to_bytes(4) + at.to_bytes(3) for name, at in entries.items())
    return len(index).to_bytes(2) + index + streams
