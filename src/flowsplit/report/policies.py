"""What each policy is, in a phrase, for readers who have not met it."""

from flowsplit.compare.advice import POOLED

# What routers do without flowsplit is called by its usual name in sentences.
_USUAL_NAMES = {"table": "static hashing", "round-robin": "weighted round robin"}

_PHRASES = {
    "table": "static hashing, as ECMP",
    "round-robin": "weighted round robin",
    "random": "weighted random choice",
    "quickest": "uses the quickest path",
    "steady": "evens load, few moves",
    POOLED: "all paths joined as one",
    "single": "one path alone",
    "direct": "hash modulo the paths",
    "hrw": "rendezvous hashing",
    "packet": "each packet in turn",
    "fast-switching": "route cache, in turn",
    "flowlet": "moves flows at pauses",
    "letflow": "random path at pauses",
    "resilient": "Linux's resilient ECMP",
    "two-choices": "emptier of two paths",
    "thr": "moves one bin at a time",
    "ovs": "Open vSwitch's bonding",
    "libteam": "libteam's bonding",
    "greedy": "hosts to emptiest path",
    "distributed": "hosts move by chance",
    "hybrid": "hosts by load and cost",
    "nearest": "hosts by cost alone",
}
_REASSIGNMENTS = {"sbd": "moves one bin per path", "mbd": "moves many bins at once"}


def describe(name: str) -> str:
    """A phrase that fits in a table; nothing for a user's own policy."""
    family, _, options = name.partition(":")
    if family == "steady" and "moves=idle" in options:
        return "shifts only idle bins"
    if "/" in family:
        return _REASSIGNMENTS.get(family[:3], "")
    return _PHRASES.get(family, "")


def in_words(name: str) -> str:
    """A policy's name for a sentence, such as `weighted round robin (round-robin)`."""
    return f"{_USUAL_NAMES[name]} ({name})" if name in _USUAL_NAMES else name
