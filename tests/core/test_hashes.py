import binascii
import ipaddress
import struct
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chisquare

from flowsplit.core.hashes import FIELDS, HASHES, Hasher, flow_ids
from flowsplit.core.keys import make_key, random_keys, show_key

MASK = 0xFFFFFFFF


def rotate(x, k):
    return (x << k | x >> 32 - k) & MASK


def lookup3(data, seed):
    """Jenkins' hashlittle, on bytes."""
    v = [(0xDEADBEEF + len(data) + seed) & MASK] * 3
    while data:
        block, data = data[:12].ljust(12, b"\0"), data[12:]
        v = [(x + word) & MASK for x, word in zip(v, struct.unpack("<3I", block), strict=True)]
        if data:
            for step, k in enumerate((4, 6, 8, 16, 19, 4)):
                x, y, z = step % 3, (step + 1) % 3, (step + 2) % 3
                v[x] = (v[x] - v[z]) & MASK ^ rotate(v[z], k)
                v[z] = (v[z] + v[y]) & MASK
        else:
            for step, k in enumerate((14, 11, 25, 16, 4, 14, 24)):
                x, y = (step + 2) % 3, (step + 1) % 3
                v[x] = ((v[x] ^ v[y]) - rotate(v[y], k)) & MASK
    return v[2]


def crc16(data):
    """HDLC's check sequence is the standard library's CRC-CCITT with every bit order reversed."""
    reflected = bytes(int(f"{byte:08b}"[::-1], 2) for byte in data)
    return int(f"{binascii.crc_hqx(reflected, 0xFFFF):016b}"[::-1], 2) ^ 0xFFFF


def test_the_references_give_the_published_vectors():
    assert lookup3(b"Four score and seven years ago", 0) == 0x17770551
    assert lookup3(b"Four score and seven years ago", 1) == 0xCD628161
    assert crc16(b"123456789") == 0x906E


@given(
    version=st.sampled_from([4, 6]),
    data=st.data(),
    ports=st.tuples(st.integers(0, 65535), st.integers(0, 65535)),
    protocol=st.sampled_from([1, 6, 17, 47]),
    fields=st.sampled_from(FIELDS),
    seed=st.integers(0, MASK),
)
def test_hashes_equal_the_references(version, data, ports, protocol, fields, seed):
    size = 4 if version == 4 else 16
    src, dst = (data.draw(st.binary(min_size=size, max_size=size)) for _ in range(2))
    key = make_key(str(ipaddress.ip_address(src)), str(ipaddress.ip_address(dst)), *ports, protocol)
    laid_out = src if fields == "source" else src + dst
    if protocol in (6, 17) and fields.endswith("tuple"):
        laid_out += struct.pack("B3x", protocol) * (fields == "5-tuple")
        laid_out += struct.pack(">H2xH2x", *ports)
    assert Hasher("jhash", fields, seed).hashes(key)[0] == lookup3(laid_out, seed)
    assert Hasher("jhash", fields, seed).bins(key, 100)[0] == lookup3(laid_out, seed) * 100 >> 32
    assert Hasher("crc32", fields).hashes(key)[0] == zlib.crc32(laid_out)
    assert Hasher("crc16", fields).bins(key, 100)[0] == crc16(laid_out) % 100


@pytest.mark.parametrize("name", HASHES)
def test_a_new_seed_deals_the_flows_afresh(name):
    keys = random_keys(20_000, np.random.default_rng(1))
    for one, other in ((0, 1), (1, 2)):
        pairs = Hasher(name, seed=one).bins(keys, 16) * 16 + Hasher(name, seed=other).bins(keys, 16)
        assert chisquare(np.bincount(pairs, minlength=256)).pvalue > 1e-4


def test_flow_ids_tell_apart_keys_that_differ_in_any_field():
    keys = np.concatenate(
        [
            make_key("10.0.0.1", "10.0.0.2", 1, 2),
            make_key("10.0.0.2", "10.0.0.1", 1, 2),
            make_key("10.0.0.1", "10.0.0.2", 2, 1),
            make_key("10.0.0.1", "10.0.0.2", 1, 2, 17),
            make_key("::a00:1", "::a00:2", 1, 2),
            make_key("10.0.0.1", "10.0.0.2", 1, 2),
        ]
    )
    ids = flow_ids(keys)
    assert len(set(ids)) == 5
    assert ids[0] == ids[-1]


def test_keys_read_as_engineers_write_them():
    assert show_key(make_key("2001:db8::1", "::2", 5, 6, 17)[0]) == "udp [2001:db8::1]:5 > [::2]:6"
    assert show_key(make_key("10.0.0.1", "10.0.0.2", 5, 6, 47)[0]) == "gre 10.0.0.1 > 10.0.0.2"
