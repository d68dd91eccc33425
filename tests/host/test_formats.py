"""The stored formats of hosts and borders, and bad configs."""

import socket
import time
from ipaddress import ip_address
from pathlib import Path

import pytest

from flowsplit.core.errors import InputError
from flowsplit.host.config import HostConfig
from flowsplit.inputs.tomlfile import parse_toml, read_toml
from flowsplit.live.config.model import Config, read_config
from flowsplit.service.announcements import (
    TERMS,
    TO_BORDERS,
    TO_HOSTS,
    BorderAnnouncement,
    BorderQuery,
    LineState,
    SiteChannel,
)
from flowsplit.service.datagrams import DatagramSigner, Discard
from flowsplit.service.keys import read_shared_key

FORMATS = Path(__file__).parents[1] / "formats"
KEY = read_shared_key(FORMATS / "agent-key-1.txt")


def test_the_first_configs_are_read():
    config = read_toml(FORMATS / "host-config-1.toml", HostConfig)
    assert config.costs == {ip_address("10.255.0.1"): 20}
    assert (config.kernel.mark(2), config.kernel.table(2)) == (0x20000, 7601)
    assert read_config(FORMATS / "router-config-1-announce.toml").announce.interval == 10


def test_the_first_state_is_shown(cli):
    out = cli("status", str(FORMATS / "host-state-1.json")).out
    assert "10.0.0.1" in out
    assert "5 Mbit/s" in out


def test_the_first_datagrams_are_read():
    announcement, query = map(bytes.fromhex, (FORMATS / "announcement-1.hex").read_text().split())
    signer = DatagramSigner(KEY, TERMS, 0)
    body = signer.verify(TO_HOSTS, 1.8e9, announcement).body
    expected = (LineState.SPENT, True, 77, 360000001, 5e6, 8e6, bytes([2, 0, 0, 0, 0, 1]))
    expected += ((ip_address("203.0.113.9"),),)
    assert (
        BorderAnnouncement.unpack(body)
        == BorderAnnouncement.unpack(body + b"later fields")
        == expected
    )
    assert BorderQuery.unpack(signer.verify(TO_BORDERS, 1.8e9, query).body).wants_tunnel
    for other in (b"", body[:-1], b"\2" + body[1:], b"\1\x09" + body[2:]):
        with pytest.raises(ValueError):
            BorderAnnouncement.unpack(other)


def test_a_copy_is_refused_whether_it_comes_later_or_from_elsewhere(monkeypatch):
    monkeypatch.setattr(time, "time", lambda: 0.0)
    channel = SiteChannel(0, KEY)
    monkeypatch.setattr(time, "time", lambda: 10.0)
    datagram = DatagramSigner(KEY, TERMS, 0).sign(0x7F000001, TO_HOSTS, 10.0, b"body")
    with channel.socket:
        for source in ("127.0.0.2", "127.0.0.1", "127.0.0.1"):
            with socket.socket(type=socket.SOCK_DGRAM) as sender:
                sender.bind((source, 0))
                sender.sendto(datagram, ("127.0.0.1", channel.socket.getsockname()[1]))
        channel.socket.settimeout(30)
        arrivals = channel.arrivals(TO_HOSTS)
        first = next(arrivals)
        assert (str(first.source), first.body) == ("127.0.0.1", b"body")
        assert next(arrivals).discard == Discard.REPLAY


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('policy = "greedy"', "every host's rate"),
        ('policy = "quickest"', "places connections"),
        ('borders = ["2001:db8::1"]', "in IPv4"),
        ('borders = ["224.0.0.5"]', "not a router"),
        ('border = ["10.0.0.1"]', "borders"),
        ('costs = { "10.0.0.1" = -1 }', "costs"),
        ('lan = "a b"', "not an interface name"),
        ("kernel = { mark_mask = 5 }", "adjacent bits"),
    ],
)
def test_a_bad_config_is_explained(line, message):
    with pytest.raises(InputError, match=message):
        parse_toml(f'version = 1\nkey_file = "key"\n{line}', HostConfig, "host.toml")


def test_a_border_must_translate():
    text = (FORMATS / "router-config-1-announce.toml").read_text().replace("nat", "routed")
    with pytest.raises(InputError, match="routed mode"):
        parse_toml(text, Config, "router.toml")
