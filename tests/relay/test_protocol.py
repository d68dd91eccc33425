"""The parts that face the internet, without a network."""

import base64
import ssl
import tomllib
from contextlib import suppress
from ipaddress import ip_address

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from flowsplit.core.errors import InputError
from flowsplit.inputs.tomlfile import read_toml
from flowsplit.live.config.model import read_config
from flowsplit.relay import frames
from flowsplit.relay.frames import CallDatagram, Destination, Frame, FrameError, FrameReader, Kind
from flowsplit.relay.keys import new_identity, tls_context
from flowsplit.relay.server import config as relay_config
from flowsplit.relay.server.config import RelayConfig, pair_router, read_relay
from tests.live.config.test_model import ROOT

FRAMES = st.builds(Frame, st.sampled_from(Kind), st.binary(max_size=300))
DECODERS = (
    Destination.unpack,
    CallDatagram.unpack,
    frames.Ping.unpack,
    frames.Pong.unpack,
    frames.Hello.unpack,
    frames.time_to_open,
)


@given(st.lists(FRAMES), st.integers(1, 50))
def test_frames_come_out_as_they_went_in_however_they_are_cut(sent, size):
    data, reader, received = b"".join(frame.pack() for frame in sent), FrameReader(), []
    for at in range(0, len(data), size):
        reader.feed(data[at : at + size])
        received += iter(reader.take, None)
    assert received == sent


@settings(max_examples=2000)
@given(st.lists(FRAMES, max_size=3), st.binary(max_size=60), st.integers(0, 80))
def test_any_bytes_give_frames_or_the_one_error(sent, noise, at):
    data, reader = b"".join(frame.pack() for frame in sent), FrameReader()
    reader.feed(data[:at] + noise + data[at:])
    with suppress(FrameError):
        for frame in iter(reader.take, None):
            assert len(frame.body) <= frames.LONGEST_BODY
            for decode in DECODERS:
                with suppress(FrameError):
                    decode(frame.body)


@given(st.ip_addresses(), st.integers(0, 65535), st.binary(max_size=40))
def test_a_datagram_survives_the_trip(address, port, payload):
    plain = getattr(address, "ipv4_mapped", None) or address
    body = CallDatagram(2**63, 7, Destination(address, port), payload).frame().body
    assert CallDatagram.unpack(body) == (2**63, 7, (plain, port), payload)


@pytest.mark.parametrize(
    ("address", "allowed"),
    [
        *((a, False) for a in ("127.0.0.1", "0.0.0.0", "10.1.2.3", "172.31.0.1", "192.168.0.1")),
        *((a, False) for a in ("169.254.169.254", "100.100.100.200", "255.255.255.255")),
        *((a, False) for a in ("198.18.0.1", "198.19.255.254", "168.63.129.16", "192.0.0.192")),
        *((a, False) for a in ("161.26.0.10", "166.9.0.1", "fd00:ec2::254", "2002:a83f:8110::")),
        *((a, True) for a in ("198.17.255.255", "198.20.0.0", "168.63.129.17")),
        *((a, False) for a in ("::", "::1", "fe80::1", "fd00::1", "fec0::1", "ff02::1")),
        *((a, False) for a in ("::ffff:127.0.0.1", "::ffff:10.0.0.1", "::10.0.0.1")),
        *((a, False) for a in ("64:ff9b::a00:1", "2002:7f00:1::", "2001:0:808:808::f5ff:fffe")),
        *((a, False) for a in ("203.0.113.5", "::ffff:203.0.113.5", "192.0.2.77")),  # its own
        *((a, True) for a in ("198.51.100.2", "2001:db8::1", "::ffff:198.51.100.2", "10.8.0.9")),
    ],
)
def test_what_the_relay_may_reach(monkeypatch, address, allowed):
    monkeypatch.setattr(
        relay_config, "interface_towards", lambda a: "lo" if str(a) == "192.0.2.77" else ""
    )
    config = RelayConfig(version=1, address="203.0.113.5", key_file="", allow=["10.8.0.0/24"])
    asked = Destination.unpack(Destination(ip_address(address), 80).pack())
    assert relay_config.may_reach(config, asked) == allowed


def shakes_hands(client_context, server_context):
    """Returns the TLS version, in memory."""
    up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
    client = client_context.wrap_bio(down, up)
    server = server_context.wrap_bio(up, down, server_side=True)
    for end in (client, server) * 2:
        with suppress(ssl.SSLWantReadError):
            end.do_handshake()
    return server.version()


def test_each_end_trusts_only_the_other(tool):
    tool("openssl")
    relay, router, stranger = (new_identity() for _ in range(3))
    serving = tls_context(relay, [router.certificate], server=True)
    calling = tls_context(router, [relay.certificate], server=False)
    assert shakes_hands(calling, serving) == "TLSv1.3"
    with pytest.raises(ssl.SSLError):
        shakes_hands(tls_context(stranger, [relay.certificate], server=False), serving)
    with pytest.raises(ssl.SSLError):
        shakes_hands(calling, tls_context(stranger, [router.certificate], server=True))


def test_pairing_prints_only_a_table_and_keeps_no_routers_key(cli, tool, tmp_path):
    tool("openssl")
    file = tmp_path / "relay.toml"
    tables = [cli("relay", file, "--init", "203.0.113.5").out for _ in range(2)]
    config = read_relay(file).config
    for table, router in zip(tables, config.router, strict=True):
        assert tomllib.loads(table).keys() == {"relay"}
        assert tomllib.loads(table)["relay"]["certificate"] == router.certificate
        assert tomllib.loads(table)["relay"]["key"] not in file.read_text()
    assert not file.with_suffix(".key").stat().st_mode & 0o007

    router = tmp_path / "router.toml"
    usual = (ROOT / "examples" / "router-two-providers.toml").read_text()
    router.write_text(usual + tables[0])
    key = read_config(router).relay.key
    assert base64.b64decode(key) and key not in repr(read_config(router))
    for damaged in (key[:-3] + "?", f'{key}" "'):
        router.write_text(usual + tables[0].replace(key, damaged))
        with pytest.raises(InputError) as refusal:
            read_config(router)
        assert key[:-3] not in str(refusal.value)
    with pytest.raises(InputError, match="this relay is at 203"):
        pair_router(file, "203.0.113.6")
    assert cli("relay", file, "--init", "example.com").status == 2


@pytest.mark.parametrize("kept", [0, 30, 100, 400, -40])
def test_a_key_that_was_cut_short_is_refused_by_every_command(cli, tool, tmp_path, kept):
    tool("openssl")
    file = tmp_path / "relay.toml"
    pair_router(file, "203.0.113.5")
    key = file.with_suffix(".key")
    key.write_text(key.read_text()[:kept])
    for options in (["--dry-run"], [], ["--init", "203.0.113.5"]):
        status, out, error = cli("relay", file, *options)
        assert (status, out) == (2, "")
        assert "relay.key" in error


def test_version_1_opens():
    formats = ROOT / "tests" / "formats"
    assert read_toml(formats / "relay-config-1.toml", RelayConfig).router[0].name == "router1"
    assert read_config(formats / "router-config-1-relay.toml").rule[0].relay
