"""Domains in rules, and the nftables sets in which dnsmasq puts their addresses."""

import hashlib
import re
from collections.abc import Iterable

from flowsplit.core.errors import InputError

SET_PREFIX = "domain_"

_LONGEST = 253  # characters: RFC 1035, 2.3.4


def parse_domain(value: object) -> str:
    """A domain as DNS spells it. It covers its subdomains, so a leading `*.` is dropped."""
    text = _as_looked_up(str(value).strip()).removeprefix("*").strip(".")
    if len(text) > _LONGEST or not re.fullmatch(r"([a-z0-9_-]{1,63}\.)*[a-z][a-z0-9_-]*", text):
        raise InputError(f"{value!r} is not a domain", fix="Write it like example.com.")
    return text


def _as_looked_up(text: str) -> str:
    """The name in ASCII, by UTS #46 as in browsers. Python's own codec would turn ß into ss."""
    if text.isascii():
        return text.lower()
    import idna

    try:
        labels = idna.uts46_remap(text, std3_rules=False).split(".")
    except idna.IDNAError:
        return ""
    return ".".join(
        label if label.isascii() else f"xn--{label.encode('punycode').decode()}" for label in labels
    )


def lineage(domain: str) -> list[str]:
    """The domain, and all those that it lies within."""
    labels = domain.split(".")
    return [".".join(labels[start:]) for start in range(len(labels))]


def set_name(*domains: str) -> str:
    """The name of the set for these domains, less its IP version.

    Each domain has a set of its own, so no edit of a rule renames one. The lines of release 0.1
    name one set for all of a rule's domains, which therefore exists too.
    """
    return SET_PREFIX + hashlib.sha256(" ".join(sorted(set(domains))).encode()).hexdigest()[:8]


def dnsmasq_lines(domains: Iterable[str], table: str) -> list[str]:
    """dnsmasq's lines. It uses only the longest match, so each names its parents' sets too."""
    known = set(domains)
    lines = []
    for domain in sorted(known):
        names = [set_name(parent) for parent in lineage(domain) if parent in known]
        sets = ",".join(f"{v}#inet#{table}#{name}_{v}" for name in names for v in (4, 6))
        lines.append(f"nftset=/{domain}/{sets}")
    return lines
