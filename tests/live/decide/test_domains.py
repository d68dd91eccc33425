"""No edit of the rules loses an address that dnsmasq has learnt, or will with its old lines."""

import pytest

from flowsplit.live.config.domains import dnsmasq_lines, parse_domain, set_name
from flowsplit.live.config.rules import RuleConfig
from flowsplit.live.decide.steering.domains import DomainMemory


def rule(*domains, otherwise="refuse"):
    return RuleConfig(use="a", domain=domains, otherwise=otherwise)


def fed_by(lines, host):
    """The sets in which dnsmasq, given these lines, puts this host's addresses."""
    fitting = [line for line in lines if f".{host}".endswith(f".{line.split('/')[1]}")]
    line = max(fitting, key=lambda line: len(line.split("/")[1]))
    return {name.rpartition("#")[2][:-2] for name in line.split("/")[2].split(",")}


@pytest.mark.parametrize(
    ("before", "after", "host", "awaited"),
    [
        (["a.org"], ["a.org", "b.org"], "www.a.org", {"b.org"}),
        (["a.org", "b.org"], ["b.org"], "b.org", set()),
        (["x.a.org"], ["a.org"], "x.a.org", {"a.org"}),
        (["a.org"], ["x.a.org"], "x.a.org", {"x.a.org"}),
        (["a.org", "x.a.org"], ["a.org"], "x.a.org", set()),
    ],
)
def test_old_lines_still_feed_an_edited_rule(before, after, host, awaited):
    memory = DomainMemory()
    memory.adopt([rule(*before)])
    assert not memory.awaited
    for _ in range(2):
        (matched,) = memory.adopt([rule(*after)])
        assert fed_by(dnsmasq_lines(before, "t"), host) & set(matched)
        assert memory.awaited == awaited
    memory.notice({set_name(domain) for domain in after}, after)
    assert not memory.awaited


def test_the_lines_of_release_0_1_go_on_working():
    joint = "domain_4c7feeae"  # what it printed for a rule with these two
    assert joint in DomainMemory().adopt([rule("a.org", "b.org")])[0]
    memory = DomainMemory({joint: ("a.org", "b.org")})
    memory.adopt([rule("b.org", "a.org")])
    assert not memory.awaited
    assert joint in memory.adopt([rule("a.org")])[0]
    memory.notice({joint}, ["a.org"])
    assert memory.awaited == {"a.org"}


def test_a_rule_that_does_not_refuse_lets_go_of_what_it_no_longer_names():
    memory = DomainMemory()
    memory.adopt([rule("a.org", "b.org", otherwise="any")])
    assert memory.adopt([rule("a.org", otherwise="any")]) == ((set_name("a.org"),),)


def test_a_subdomains_line_fills_its_parents_sets_too():
    lines = dnsmasq_lines(["b.org", "a.b.org"], "flowsplit")
    assert fed_by(lines, "www.a.b.org") == {set_name("a.b.org"), set_name("b.org")}
    sets = (f"{v}#inet#flowsplit#{set_name('b.org')}_{v}" for v in (4, 6))
    assert lines[1] == f"nftset=/b.org/{','.join(sets)}"


@pytest.mark.parametrize(
    ("written", "looked_up"),
    [
        ("straße.de", "xn--strae-oqa.de"),
        ("*.Bücher.example.", "xn--bcher-kva.example"),
        ("βόλος.com", "xn--nxasmm1c.com"),  # UTS #46, table 1
        ("日本語\N{IDEOGRAPHIC FULL STOP}jp", "xn--wgv71a119e.jp"),
        ("_sip.Example.com", "_sip.example.com"),
    ],
)
def test_domains_are_encoded_as_browsers_do(written, looked_up):
    assert parse_domain(written) == looked_up
