import pytest
from hypothesis import given
from hypothesis import strategies as st

from flowsplit.core.errors import InputError
from flowsplit.live.config.matching import _covers, shadowed
from flowsplit.live.config.model import read_config
from flowsplit.live.config.rules import RuleConfig

SPANS = st.tuples(st.integers(0, 20), st.integers(0, 8)).map(lambda s: (s[0], s[0] + s[1]))


@given(st.lists(SPANS, min_size=1, max_size=5), SPANS)
def test_covering_agrees_with_sets(wider, span):
    members = {n for first, last in wider for n in range(first, last + 1)}
    assert _covers("port", wider, span) == (members >= set(range(span[0], span[1] + 1)))


def test_a_rule_is_shadowed_only_by_one_that_takes_all_its_traffic():
    keys = [
        {"source": "10.0.0.0/8", "port": "1-100"},
        {"source": "10.1.0.0/16", "port": 53, "protocol": "udp"},
        {"source": "10.1.0.0/16"},
        {"domain": "example.com"},
        {"domain": "badexample.com"},
        {"domain": "www.example.com", "dscp": "af41"},
    ]
    assert list(shadowed([RuleConfig(use="a", **some) for some in keys])) == [(1, 0), (5, 3)]


@pytest.mark.parametrize(
    ("lines", "complaint"),
    [
        ('[[rule]]\nuse = "eht1"', r"rule\[1\].use: unknown path 'eht1'. Did you mean eth1"),
        ("[[rule]]\nuse = []", "use"),
        ('[[rule]]\nuse = "eth1"\nport = "9-8"', "is not a port"),
        ('[[rule]]\nuse = "eth1"\nport = []', "port"),
        ('[[rule]]\nuse = "eth1"\ndscp = 64', "0 to 63"),
        ('[[rule]]\nuse = "eth1"\ndomain = "a/b"', "is not a domain"),
        ('[[rule]]\nuse = "eth1"\ninterface = "a\\""', "not an interface"),
        ('[[rule]]\nuse = "eth1"\nprotcol = "tcp"', "Did you mean protocol"),
        ("quota_day = 3", "needs a quota"),
        ("tier = 2\nbackup = true", "both backup and a tier"),
        ("overflow = true", "first tier"),
        ('probe = "tcp://192.0.2.1"', "needs a port"),
        ('probe = "https://192.0.2.1"', "not a tcp://"),
        ('probe = "dns://example.com"', "does not appear to be"),
    ],
)
def test_bad_settings_are_named(tmp_path, lines, complaint):
    (file := tmp_path / "r.toml").write_text(
        f'version = 1\nmode = "NAT"\n[[path]]\ninterface = "eth1"\n{lines}'
    )
    with pytest.raises(InputError, match=complaint):
        read_config(file)
