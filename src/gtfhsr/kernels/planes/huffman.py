"""Deflate (RFC 1950 and 1951) for images: one Huffman code for each plane, and runs of a byte.

After a predictor an image is noise, in which a general compressor spends its time on looking for repeats that are
not there. This is zlib's strategy Z_RLE, eight bytes at a time. Any inflater reads it.
"""

import zlib
from typing import Any

import numpy as np

from gtfhsr.kernels.vectors import moved, pointer, pointer_at
from gtfhsr.runtime.jit import COMPILING, Thread, helper, kernel

Array = np.ndarray
Bits = tuple[int, int, int]  # the address of the next byte, the bits that wait for it, and their number

FRAME_BYTES = 4  # before each stream, for its size, and after it, for a repeat of its last bytes
_SYMBOLS, _END = 286, 256  # bytes, the end of the block, and lengths of repeats
_LONGEST_CODE = 14  # bits, so that four codes and a broken byte fit into a word
_LONGEST_RUN = 32  # words
_SAMPLE_EVERY = 19  # words. It is prime, and so falls into step with no row
_RARE = 1 << 13  # no symbol is taken as rarer than one in so many
_ROUNDS = 8  # in which codes are shortened, the most deserving first
_HEADER_BYTES = 256
_ADLER_MODULUS, _ADLER_BYTES = 65521, 2048
_SMALL = 1024  # int16 values below this size have the codes of their two bytes in one entry of a table
_KNOWN = 128  # marks such an entry. Below the mark is the codes' length, and above it, at the word's top, the codes
_MOST_BITS = 54  # of four values that are appended at once: what their marks leave of a word
_EVERY_BYTE = np.uint64(0x0101010101010101)


def _run_codes() -> Array:
    """For runs of 0 to 32 words: the symbol of the length, its extra bits, and their number (RFC 1951, 3.2.5)."""
    extra = np.repeat([0, 0, 1, 2, 3, 4, 5], 4)
    firsts, lengths = 3 + np.cumsum(2**extra) - 2**extra, np.maximum(8 * np.arange(_LONGEST_RUN + 1), 3)
    numbers = np.searchsorted(firsts, lengths, "right") - 1
    return np.column_stack([_END + 1 + numbers, lengths - firsts[numbers], extra[numbers]]).astype(np.int64)


@helper
def _put(bits: Bits, code: Any, length: Any, like: Array) -> Bits:
    """Append up to 56 bits. A whole word is stored, of which the next call overwrites the unfinished part."""
    address, waiting, count = bits[0], bits[1] | code << bits[2], bits[2] + length
    pointer_at(address, like)[0] = waiting
    return address + (count >> 3), waiting >> (count & 56), count & 7


@helper
def _reversed(code: int, length: int) -> int:
    """Huffman codes are packed from their most significant bit on."""
    code = (code & 0x5555) << 1 | code >> 1 & 0x5555
    code = (code & 0x3333) << 2 | code >> 2 & 0x3333
    code = (code & 0x0F0F) << 4 | code >> 4 & 0x0F0F
    return ((code & 0xFF) << 8 | code >> 8) >> 16 - length


@helper
def _run_at(words: Any, at: int, count: int) -> int:
    """Count the words from `at` on that only repeat the byte before them, as far as one symbol can say."""
    repeated, run = np.int64(np.uint64(words[at - 1] >> 56 & 255) * _EVERY_BYTE), 0
    while run < _LONGEST_RUN and at + run < count and words[at + run] == repeated:
        run += 1
    return run


@helper
def _count_symbols(words: Any, count: int, runs: Array, counts: Any) -> None:
    """Estimate how often each symbol comes, from a sample."""
    for symbol in range(_SYMBOLS):
        counts[symbol] = 0
    for at in range(2, count, _SAMPLE_EVERY):
        run = _run_at(words, at, count)
        if not run:
            for shift in range(0, 64, 8):
                counts[words[at] >> shift & 255] += _LONGEST_RUN
        elif words[at - 1] != words[at]:
            counts[runs[run, 0]] += _LONGEST_RUN
        elif run == _LONGEST_RUN:
            counts[runs[run, 0]] += 1


@helper
def _choose_lengths(counts: Any, lengths: Any) -> None:
    """Start from Shannon's lengths, and shorten codes until Kraft's sum is one, as Deflate demands."""
    sampled, total, slack = 0, 0, 1 << _LONGEST_CODE
    for symbol in range(_SYMBOLS):
        sampled += counts[symbol]
    for symbol in range(_SYMBOLS):
        counts[symbol] = np.maximum(counts[symbol], sampled // _RARE + 1)
        total += counts[symbol]
    for symbol in range(_SYMBOLS):
        length = 1
        while counts[symbol] << length < total:
            length += 1
        lengths[symbol], slack = length, slack - (1 << _LONGEST_CODE - length)

    turn = 0
    while slack:
        turn += 1
        deserving = total * (2 * _ROUNDS - turn) // _ROUNDS
        for symbol in range(_SYMBOLS):
            length = lengths[symbol]
            if length > 1 and counts[symbol] << length >= deserving and 1 << _LONGEST_CODE - length <= slack:
                lengths[symbol], slack = length - 1, slack - (1 << _LONGEST_CODE - length)


@helper
def _start_block(bits: Bits, lengths: Any, codes: Any, like: Array) -> Bits:
    """Assign the canonical codes (RFC 1951, 3.2.2), and write their lengths in four bits each (3.2.7)."""
    code = 0
    for length in range(1, _LONGEST_CODE + 1):
        code <<= 1
        for symbol in range(_SYMBOLS):
            if lengths[symbol] == length:
                codes[symbol], code = _reversed(code, length), code + 1

    bits = _put(bits, 0x0178, 16, like)  # zlib's header
    bits = _put(bits, 1 | 2 << 1 | _SYMBOLS - 257 << 3 | 1 << 8 | 15 << 13, 17, like)  # last, dynamic, and three counts
    bits = _put(bits, 0, 9, like)  # the three repeat codes are not used
    bits = _put(bits, 0o4444444444444444, 48, like)
    for symbol in range(_SYMBOLS + 2):  # two distances of one bit each follow
        bits = _put(bits, _reversed(lengths[symbol] if symbol < _SYMBOLS else 1, 4), 4, like)
    return bits


@helper
def _put_four(bits: Bits, data: Any, codes: Any, lengths: Any, like: Array) -> Bits:
    a, b, c, d = np.int64(data[0]), np.int64(data[1]), np.int64(data[2]), np.int64(data[3])
    first, second = codes[a] | codes[b] << lengths[a], codes[c] | codes[d] << lengths[c]
    half = lengths[a] + lengths[b]
    return _put(bits, first | second << half, half + lengths[c] + lengths[d], like)


@helper
def _pair_codes(codes: Any, lengths: Any, pairs: Any) -> None:
    for value in range(-_SMALL, _SMALL):
        low, high = value & 255, value >> 8 & 255
        length = lengths[low] + lengths[high]
        pairs[value] = (codes[low] | codes[high] << lengths[low]) << 64 - length | _KNOWN | length


@helper
def _put_word(bits: Bits, data: Any, values: Any, known: Any, like: Array) -> Bits:
    """Append eight bytes. If they are four small int16 values, that takes half as many steps."""
    codes, lengths, pairs, has_pairs = known
    if has_pairs:
        a, b, c, d = pairs[values[0]], pairs[values[1]], pairs[values[2]], pairs[values[3]]
        length = ((a + b + c + d) & 8 * _KNOWN - 1) - 4 * _KNOWN
        if 0 < length <= _MOST_BITS:
            joined = _shifted(_shifted(_shifted(a, b) | b, c) | c, d) | d
            return _put(bits, _shifted(joined, -length), length, like)
    return _put_four(_put_four(bits, data, codes, lengths, like), moved(data, 4), codes, lengths, like)


@helper
def _shifted(word: int, by: int) -> Any:
    """Shift to the right by the last six bits of `by`, with zeros coming in."""
    return np.int64(np.uint64(word) >> np.uint64(by & 63))


@helper
def _adler32(data: Any, size: int) -> int:
    low, high = 1, 0
    for first in range(0, size, _ADLER_BYTES):
        part, count = moved(data, first), np.minimum(_ADLER_BYTES, size - first)
        total: Any = np.int32(0)  # 32 bits, so that the loop is vectorised well
        weighted: Any = np.int32(0)
        for n in range(count):
            total, weighted = np.int32(total + part[n]), np.int32(weighted + np.int32(n) * np.int32(part[n]))
        low, high = (low + total) % _ADLER_MODULUS, (high + count * (low + total) - weighted) % _ADLER_MODULUS
    return high << 16 | low


@kernel
def _deflate(_: Thread, planes: Array, runs: Array, tables: Array, pairs: Array, out: Array, sizes: Array) -> None:
    counts, lengths, codes = pointer(tables[0]), pointer(tables[1]), pointer(tables[2])
    size, count, frame = planes.shape[1], planes.shape[1] // 8, pointer(out)
    by_value = pointer_at(pairs.ctypes.data + pairs.nbytes // 2, runs)
    known = codes, lengths, by_value, len(pairs) > 0
    start = np.int64(out.ctypes.data) + FRAME_BYTES
    for plane in range(len(planes)):
        data, words = pointer(planes[plane]), pointer_at(planes[plane].ctypes.data, runs)
        _count_symbols(words, count, runs, counts)
        _choose_lengths(counts, lengths)
        bits = _start_block((start, np.int64(0), np.int64(0)), lengths, codes, runs)
        if len(pairs):
            _pair_codes(codes, lengths, by_value)

        at, values = 0, pointer_at(planes[plane].ctypes.data, pairs)
        while at < count:
            run = _run_at(words, at, count) if at else 0
            if run:
                symbol, extra, extra_bits = runs[run, 0], runs[run, 1], runs[run, 2]
                # A last bit of zero says that the distance is one byte.
                bits = _put(bits, codes[symbol] | extra << lengths[symbol], lengths[symbol] + extra_bits + 1, runs)
                at += run
            else:
                bits = _put_word(bits, moved(data, 8 * at), moved(values, 4 * at), known, runs)
                at += 1
        for n in range(8 * count, size + 1):
            last = np.int64(data[n]) if n < size else _END
            bits = _put(bits, codes[last], lengths[last], runs)

        length, checksum = bits[0] + (bits[2] > 0) + 4 - start, _adler32(data, size)
        for n in range(4):
            frame[n] = length >> 8 * n
            frame[length + n] = frame[length + 4 + n] = checksum >> 24 - 8 * n
        sizes[plane] = length
        frame, start = moved(frame, length + 2 * FRAME_BYTES), start + length + 2 * FRAME_BYTES


_RUN_CODES = _run_codes()


def deflate(planes: Array) -> tuple[Array, Array]:
    """Compress the bytes of each row of a C-ordered array into a zlib stream. Returns them all, and their sizes.

    As in a cloud-optimized GeoTIFF, each stream has its size before it, and its last four bytes again after it.
    """
    if not COMPILING:  # the loops above would take hours
        streams = [zlib.compress(plane.data, 1) for plane in planes]
        framed = b"".join(len(data).to_bytes(FRAME_BYTES, "little") + data + data[-FRAME_BYTES:] for data in streams)
        return np.frombuffer(framed, np.uint8), np.array([len(data) for data in streams])
    # A word for each int16 value. Its own type tells the kernel how to read those values.
    pairs, planes = np.zeros(1 << 16 if planes.dtype == np.int16 else 0, np.int64).view(np.int16), planes.view(np.uint8)
    out = np.empty(len(planes) * (planes.shape[1] * _LONGEST_CODE // 8 + _HEADER_BYTES), np.uint8)
    sizes = np.empty(len(planes), np.int64)
    _deflate(planes, _RUN_CODES, np.empty((3, _SYMBOLS), np.int64), pairs, out, sizes, threads=1)
    return out[: sizes.sum() + 2 * FRAME_BYTES * len(sizes)], sizes
