"""What the decisions find amiss. Each is worked out anew, and so ends with its cause."""

from dataclasses import dataclass

from flowsplit.service.warnings import DaemonWarning


@dataclass(frozen=True)
class PolicyFailed(DaemonWarning):
    code = "policy-failed"
    text = "the policy failed, so {effect}: {error}"

    effect: str
    error: str


@dataclass(frozen=True)
class RepliesFiltered(DaemonWarning):
    code = "replies-filtered"
    text = "down for IPv4 by a strict rp_filter: {paths}"

    paths: str


@dataclass(frozen=True)
class RoutesOverride(DaemonWarning):
    code = "routes-override"
    text = (
        "the main table sends {routes}, so balancing, rules and failover miss that traffic."
        " Unless that is meant, delete them (OpenVPN: `pull-filter ignore redirect-gateway`)"
    )

    routes: str


@dataclass(frozen=True)
class DnsmasqOutdated(DaemonWarning):
    code = "dnsmasq-outdated"
    text = (
        "dnsmasq needs new lines for {domains}. Give it those that `flowsplit run CONFIG"
        " --dnsmasq` prints, and restart it. This warning goes once it has looked them up"
    )

    domains: str


@dataclass(frozen=True)
class DateJumped(DaemonWarning):
    code = "date-jumped"
    text = "the date has jumped, so quotas keep their month until it has held"
