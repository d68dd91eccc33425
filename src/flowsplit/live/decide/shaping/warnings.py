"""Why a path that should be shaped is not, or gains nothing by it."""

from dataclasses import dataclass

from flowsplit.service.warnings import DaemonWarning


@dataclass(frozen=True)
class OwnersQueue(DaemonWarning):
    code = "owners-queue"
    text = (
        "{path} is not shaped, since {interface} has a queue of your own ({kind}). Remove that"
        " (`tc qdisc del dev {interface} {place}`), or the path's `shape = true`"
    )

    path: str
    interface: str
    kind: str
    place: str


@dataclass(frozen=True)
class ModemProbed(DaemonWarning):
    code = "modem-probed"
    text = (
        "{path} is shaped, but probes only {gateway}, which may be its modem. Add probe = ...,"
        " with an address beyond the line"
    )

    path: str
    gateway: str


@dataclass(frozen=True)
class TargetsSilent(DaemonWarning):
    code = "shaper-targets-silent"
    text = "{path}'s shaper cannot follow its line, since no target answers. Check its `probe`"

    path: str


@dataclass(frozen=True)
class ForeignQueue(DaemonWarning):
    code = "shaper-foreign-queue"
    text = (
        "{path} lags even when its traffic is slowed down, so its shaper has stopped trying."
        " Is something using the modem without passing this router?"
    )

    path: str


@dataclass(frozen=True)
class DeafSenders(DaemonWarning):
    code = "shaper-deaf-senders"
    text = (
        "{path} has no inbound limit for now, since the limit did not shorten its queue. Much of"
        " its traffic is UDP, which may not slow down when packets are dropped"
    )

    path: str
