"""Hashes of flow keys, and the bins that they select.

Written by hand because the hashes must run per packet inside compiled code, and `jhash` must
equal the kernel's to the bit. All three read a key as nftables lays it out in its registers:
the fields in network order, each padded on the right to four bytes. `words` are those bytes
read four at a time, little-endian.
"""

from dataclasses import dataclass

import numpy as np

from flowsplit.core.arrays import Ints, Record, Records, Words
from flowsplit.core.errors import unknown
from flowsplit.core.jit import inline, kernel
from flowsplit.core.limits import check_seed

HASHES = ("jhash", "crc16", "crc32")
FIELDS = ("5-tuple", "4-tuple", "addresses", "source")

_JHASH, _CRC16, _CRC32 = range(3)
_FIVE_TUPLE, _FOUR_TUPLE, _ADDRESSES, _SOURCE = range(4)
_MAX_WORDS = 11  # of 32 bits, in the longest key
_MASK = 0xFFFFFFFF
_JHASH_INITVAL = 0xDEADBEEF  # include/linux/jhash.h


def _crc_tables(reflected_polynomial: int) -> Ints:
    """Tables to take a word at a time: row n has the CRC of each byte followed by n zeros."""
    tables = np.empty((4, 256), np.int64)
    crc = np.arange(256)
    for row in tables:
        for _ in range(8):
            crc = (crc >> 1) ^ (reflected_polynomial * (crc & 1))
        row[:] = crc
    return tables


# The 16- and 32-bit frame check sequences of HDLC (ISO/IEC 13239), which both papers cite.
_CRC_TABLES = np.stack([_crc_tables(0x8408), _crc_tables(0xEDB88320)])


@dataclass(frozen=True)
class Hasher:
    """A hash function, the key fields that it reads, and its seed."""

    name: str = "jhash"
    fields: str = "5-tuple"
    seed: int = 0

    def __post_init__(self) -> None:
        if self.name not in HASHES:
            raise unknown("hash", self.name, HASHES)
        if self.fields not in FIELDS:
            raise unknown("choice of fields", self.fields, FIELDS)
        check_seed(self.seed)

    def hashes(self, keys: Records) -> Words:
        return _hash_keys(keys, HASHES.index(self.name), FIELDS.index(self.fields), self.seed)

    def to_bins(self, hashes: Words, bins: int) -> Ints:
        """The bin of each hash. nftables scales a jhash; the papers take a CRC's remainder."""
        wide = hashes.astype(np.int64)
        return (wide * bins) >> 32 if self.name == "jhash" else wide % bins

    def bins(self, keys: Records, bins: int) -> Ints:
        return self.to_bins(self.hashes(keys), bins)


@inline
def _rotate(word: int, bits: int) -> int:
    return ((word << bits) | (word >> (32 - bits))) & _MASK


@kernel
def _mix(a: int, b: int, c: int) -> tuple[int, int, int]:
    for bits in (4, 6, 8, 16, 19, 4):
        a, b, c = b, (c + b) & _MASK, ((a - c) & _MASK) ^ _rotate(c, bits)
    return a, b, c


@kernel
def _final(a: int, b: int, c: int) -> int:
    for bits in (14, 11, 25, 16, 4, 14, 24):
        a, b, c = b, ((c ^ b) - _rotate(b, bits)) & _MASK, a
    return b


@inline
def jhash(words: Ints, count: int, seed: int) -> int:
    """Bob Jenkins' lookup3 over the first `count` words; `count` is at least one."""
    a = b = c = (_JHASH_INITVAL + 4 * count + seed) & _MASK
    for at in range(0, count, 3):
        a = (a + words[at]) & _MASK
        if at + 1 < count:
            b = (b + words[at + 1]) & _MASK
        if at + 2 < count:
            c = (c + words[at + 2]) & _MASK
        if at + 3 < count:
            a, b, c = _mix(a, b, c)
    return _final(a, b, c)


@inline
def crc(words: Ints, count: int, seed: int, width: int) -> int:
    """The CRC of `width` 16 or 32 over the first `count` words; with seed 0, the standard one.

    A CRC is linear, so a seed used as its initial value would only rename the bins and keep the
    same flows together. Any other seed therefore scrambles each word first.
    """
    which = width // 32
    ones = (1 << width) - 1
    value = ones
    for at in range(count):
        value ^= _final(words[at], seed, at) if seed else words[at]
        value = (
            _CRC_TABLES[which, 3, value & 0xFF]
            ^ _CRC_TABLES[which, 2, (value >> 8) & 0xFF]
            ^ _CRC_TABLES[which, 1, (value >> 16) & 0xFF]
            ^ _CRC_TABLES[which, 0, (value >> 24) & 0xFF]
        )
    return value ^ ones


@kernel
def _swap(number: int) -> np.int64:
    """The low four bytes of `number`, reversed."""
    value = np.int64(number)
    value = ((value & 0x00FF00FF) << 8) | ((value >> 8) & 0x00FF00FF)
    return ((value & 0xFFFF) << 16) | (value >> 16)


@inline
def _put_address(words: Ints, at: int, high: int, low: int, version: int) -> int:
    if version == 6:
        words[at] = _swap(high >> 32)
        words[at + 1] = _swap(high)
        words[at + 2] = _swap(low >> 32)
        at += 3
    words[at] = _swap(low)
    return at + 1


@inline
def _lay_out(key: Record, fields: int, words: Ints) -> int:
    """Fill `words` from `key` and return how many were used."""
    at = _put_address(words, 0, key["src_high"], key["src_low"], key["version"])
    if fields != _SOURCE:
        at = _put_address(words, at, key["dst_high"], key["dst_low"], key["version"])
    if fields < _ADDRESSES and key["ported"]:
        if fields == _FIVE_TUPLE:
            words[at] = key["protocol"]
            at += 1
        words[at] = _swap(int(key["sport"]) << 16)
        words[at + 1] = _swap(int(key["dport"]) << 16)
        at += 2
    return at


@kernel
def _hash_keys(keys: Records, kind: int, fields: int, seed: int) -> Words:
    hashes = np.empty(len(keys), np.uint32)
    words = np.empty(_MAX_WORDS, np.int64)
    for i in range(len(keys)):
        count = _lay_out(keys[i], fields, words)
        if kind == _JHASH:
            hashes[i] = jhash(words, count, seed)
        else:
            hashes[i] = crc(words, count, seed, 16 if kind == _CRC16 else 32)
    return hashes


@kernel
def scramble(value: int | np.int64) -> np.int64:
    """A bijection of 64-bit integers in which every bit affects every other (SplitMix64's)."""
    x = np.uint64(value)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64(x ^ (x >> np.uint64(31)))


@kernel
def flow_ids(keys: Records) -> Ints:
    """A positive 63-bit identity for each key, whatever the hash, fields and seed.

    Among a hundred million flows, the chance that any two share one is about 1 in 2,000.
    """
    ids = np.empty(len(keys), np.int64)
    for i in range(len(keys)):
        key = keys[i]
        value = scramble(
            np.int64(key.sport) << 40
            | np.int64(key.dport) << 24
            | np.int64(key.protocol) << 16
            | np.int64(key.version) << 8
            | np.int64(key.ported)
        )
        for half in (key.src_high, key.src_low, key.dst_high, key.dst_low):
            value = scramble(value ^ np.int64(half))
        ids[i] = (value & 0x7FFFFFFFFFFFFFFF) or 1
    return ids
