import pytest
from hypothesis import given
from hypothesis import strategies as st

from flowsplit.core.errors import InputError
from flowsplit.network.esb.packet import Packet, Waypoints, advance, checksum, encapsulate, parse
from tests.network.esb.networks import datagram


def test_the_checksum_of_rfc_1071s_example():
    assert checksum(bytes.fromhex("0001f203f4f5f6f7")) == 0xFFFF - 0xDDF2


def test_the_bytes_of_each_stage():
    original = Packet(0x0A000001, 0x0A000002, 6, b"\xee")
    a = encapsulate(original, Waypoints(1, 2, entry=0x11, last_tail=0x22, last_head=0x33))
    b, c = advance(a), advance(advance(a))
    hosts = "0a000002 0a000001 06 ee"
    assert a == Packet(1, 2, 253, bytes.fromhex(f"00000011 00000033 00000022 {hosts}"))
    assert b == Packet(1, 0x11, 254, bytes.fromhex(f"00000033 00000022 {hosts}"))
    assert c == Packet(0x22, 0x33, 255, bytes.fromhex(hosts))
    assert advance(c) == original


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "too few"),
        (b"\x65" + datagram()[1:], "version is 6"),
        (b"\x44" + datagram()[1:], "header length is 16"),
        (b"\x4f" + datagram(size=40)[1:], "header length is 60"),
        (datagram()[:-1], "says 100 bytes, but it has 99"),
        (datagram() + b"\0", "but it has 101"),
        (datagram()[:8] + b"\x01" + datagram()[9:], "checksum"),
    ],
)
def test_malformed_packets_are_refused_with_the_cause(data, cause):
    with pytest.raises(InputError, match=cause):
        parse(data)


@given(st.integers(0, 159))
def test_any_flipped_header_bit_is_noticed(bit):
    data = bytearray(datagram())
    data[bit // 8] ^= 1 << bit % 8
    with pytest.raises(InputError, match="malformed"):
        parse(bytes(data))


@pytest.mark.parametrize(("protocol", "size"), [(253, 3), (254, 7), (255, 8), (17, 30)])
def test_a_waypoint_refuses_a_short_shim_or_an_unknown_stage(protocol, size):
    with pytest.raises(InputError, match="malformed"):
        advance(Packet(1, 2, protocol, bytes(size)))
