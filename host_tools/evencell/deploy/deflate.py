"""Makes a raw DEFLATE stream (RFC 1951) that is some 4 % smaller than zlib's, on bytecode.

zlib takes every match that it finds, although a short one can cost more than its bytes. This takes the
cheapest path through the data, as Zopfli does. Zopfli itself needs a 32 kB window, which is too much RAM.
"""

import bisect
import functools
import heapq
import itertools
import math
import zlib
from collections import Counter, defaultdict

Token = tuple[int, int]  # a match's length and distance; or 1 and a byte
Matches = list[list[Token]]  # at each place, the nearest match of each greater length

_SHORTEST, _LONGEST = 3, 258
_END = 256
_LENGTH_BITS = [0] * 8 + [bits for bits in range(1, 6) for _ in range(4)]  # of each symbol, from 257
_DISTANCE_BITS = [0, 0] + [bits for bits in range(14) for _ in range(2)]
_LENGTHS = [*itertools.accumulate((1 << bits for bits in _LENGTH_BITS[:-1]), initial=_SHORTEST)]
_DISTANCES = [*itertools.accumulate((1 << bits for bits in _DISTANCE_BITS[:-1]), initial=1)]
_HEADER_ORDER = (16, 17, 18, 0, 8, 7, 9, 6, 10, 5, 11, 4, 12, 3, 13, 2, 14, 1, 15)
_CANDIDATES = 64  # earlier places to try, for each
_ROUNDS = 2
_CUTS = 8  # places to try for the end of a block
_LEAST_BLOCK = 500  # tokens


@functools.cache
def deflated(data: bytes, window_bits: int) -> bytes:
    matches = _matches(data, 1 << window_bits)
    bits, start = "", 0
    for tokens in _blocks(_cheapest(data, matches, 0, len(data), [(1, byte) for byte in data])):
        end = start + sum(length for length, _ in tokens)
        for _ in range(_ROUNDS):
            tokens = _cheapest(data, matches, start, end, tokens)
        bits += str(int(end == len(data))) + _block(tokens)
        start = end
    stream = int(bits[::-1], 2).to_bytes(math.ceil(len(bits) / 8), "little")
    if zlib.decompressobj(-window_bits).decompress(stream) != data:
        raise AssertionError("the compressor made a wrong stream")
    return stream


def _matches(data: bytes, window: int) -> Matches:
    places: dict[bytes, list[int]] = defaultdict(list)
    found: Matches = []
    for at in range(len(data)):
        earlier, best, most = (
            places[data[at : at + _SHORTEST]],
            _SHORTEST - 1,
            min(_LONGEST - 1, len(data) - at),
        )
        found.append([])
        for place in earlier[: -_CANDIDATES - 1 : -1]:
            if at - place >= window or best >= most:
                break
            if data[place + best] == data[at + best] and data[place : place + best] == data[at : at + best]:
                while best < most and data[place + best] == data[at + best]:
                    best += 1
                found[-1].append((best, at - place))
        earlier.append(at)
    return found


def _symbol(firsts: list[int], value: int) -> int:
    return bisect.bisect(firsts, value) - 1


def _counts(tokens: list[Token]) -> tuple[Counter[int], Counter[int]]:
    """Of the symbols for bytes and lengths, and of those for distances. A code needs two symbols."""
    symbols, distances = Counter[int](), Counter[int]()
    for (size, value), count in Counter(tokens).items():
        if size == 1:
            symbols[value] += count
        else:
            symbols[_END + 1 + _symbol(_LENGTHS, size)] += count
            distances[_symbol(_DISTANCES, value)] += count
    return symbols | Counter((0, _END)), distances | Counter((0, 1))


def _cheapest(data: bytes, matches: Matches, start: int, end: int, before: list[Token]) -> list[Token]:
    """The tokens for data[start:end], at the prices that those from `before` would have."""
    symbol_bits, distance_bits = (
        [math.log2(counts.total() / (counts[symbol] or 1)) for symbol in range(_END + 30)]
        for counts in _counts(before)
    )
    length_symbols = (_symbol(_LENGTHS, length) for length in range(_LONGEST))
    length_bits = [symbol_bits[_END + 1 + symbol] + _LENGTH_BITS[symbol] for symbol in length_symbols]
    rest, first = [0.0] * (end + 1), {}
    for at in range(end - 1, start - 1, -1):
        least, first[at], shortest = symbol_bits[data[at]] + rest[at + 1], (1, data[at]), _SHORTEST
        for longest, distance in matches[at]:
            symbol = _symbol(_DISTANCES, distance)
            price = distance_bits[symbol] + _DISTANCE_BITS[symbol]
            for length in range(shortest, min(longest, end - at) + 1):
                if (bits := price + length_bits[length] + rest[at + length]) < least:
                    least, first[at] = bits, (length, distance)
            shortest = longest + 1
        rest[at] = least
    tokens = []
    while start < end:
        tokens.append(first[start])
        start += first[start][0]
    return tokens


def _blocks(tokens: list[Token]) -> list[list[Token]]:
    """Names, constants and code differ, so each does better with a code of its own."""

    def bits(part: list[Token]) -> int:
        symbols, distances = _counts(part)
        widths = _widths(symbols, 15), _widths(distances, 15)
        body = sum(
            width[s] * n
            for width, counts in zip(widths, (symbols, distances), strict=True)
            for s, n in counts.items()
        )
        return len(_header(*widths)) + body

    if len(tokens) < _LEAST_BLOCK:
        return [tokens]
    cuts = (len(tokens) * number // _CUTS for number in range(1, _CUTS))
    least, cut = min((bits(tokens[:cut]) + bits(tokens[cut:]), cut) for cut in cuts)
    return _blocks(tokens[:cut]) + _blocks(tokens[cut:]) if least < bits(tokens) else [tokens]


def _widths(counts: Counter[int], most: int) -> list[int]:
    """Each symbol's length in a Huffman code."""
    widths = [0] * (max(counts) + 1)
    trees = sorted((count, [symbol]) for symbol, count in counts.items())
    while len(trees) > 1:
        (a, left), (b, right) = heapq.heappop(trees), heapq.heappop(trees)
        for symbol in left + right:
            widths[symbol] += 1
        heapq.heappush(trees, (a + b, left + right))
    return (
        widths if max(widths) <= most else _widths(Counter({s: n // 2 + 1 for s, n in counts.items()}), most)
    )


def _codes(widths: list[int]) -> dict[int, str]:
    codes, share = {}, 0.0
    for width, symbol in sorted((width, symbol) for symbol, width in enumerate(widths) if width):
        codes[symbol] = format(int(share * 2**width), f"0{width}b")
        share += 2**-width
    return codes


def _number(value: int, bits: int) -> str:
    return format(value, f"0{bits}b")[::-1][:bits]


def _header(symbols: list[int], distances: list[int]) -> str:
    """Both codes' widths, with runs shortened, in a third code."""
    items: list[tuple[int, str]] = []
    for width, run in itertools.groupby(symbols + distances):
        left = len([*run])
        while left:
            if not width and left >= 11:
                step, item = min(left, 138), (18, _number(min(left, 138) - 11, 7))
            elif not width and left >= 3:
                step, item = left, (17, _number(left - 3, 3))
            elif left >= 3 and items and items[-1] == (width, ""):
                step, item = min(left, 6), (16, _number(min(left, 6) - 3, 2))
            else:
                step, item = 1, (width, "")
            items.append(item)
            left -= step
    widths = _widths(Counter(symbol for symbol, _ in items) | Counter((0, 8)), 7) + [0] * len(_HEADER_ORDER)
    listed = bytes(widths[symbol] for symbol in _HEADER_ORDER).rstrip(b"\0")
    codes = _codes(widths)
    sizes = _number(len(symbols) - 257, 5) + _number(len(distances) - 1, 5) + _number(len(listed) - 4, 4)
    return sizes + "".join([_number(width, 3) for width in listed] + [codes[s] + more for s, more in items])


def _block(tokens: list[Token]) -> str:
    """As a text of 0 and 1, after the bit that marks the last block."""
    widths = [_widths(counts, 15) for counts in _counts(tokens)]
    symbols, distances = map(_codes, widths)
    bits = [_number(2, 2), _header(*widths)]
    for size, value in tokens:
        if size == 1:
            bits.append(symbols[value])
        else:
            length, distance = _symbol(_LENGTHS, size), _symbol(_DISTANCES, value)
            bits += symbols[_END + 1 + length], _number(size - _LENGTHS[length], _LENGTH_BITS[length])
            bits += distances[distance], _number(value - _DISTANCES[distance], _DISTANCE_BITS[distance])
    return "".join(bits) + symbols[_END]
