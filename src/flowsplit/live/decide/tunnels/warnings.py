"""What is amiss with the tunnels."""

from dataclasses import dataclass

from flowsplit.service.warnings import DaemonWarning


@dataclass(frozen=True)
class TunnelSilent(DaemonWarning):
    code = "tunnel-silent"
    text = (
        "the relay answers TCP on {path}, but its tunnel does not. Let UDP port {port} in there,"
        " and let its firewall forward from fsrelay{port}"
    )

    path: str
    port: int


@dataclass(frozen=True)
class TunnelTooNarrow(DaemonWarning):
    code = "tunnel-too-narrow"
    text = "{path} loses a tunnel's full packets, of up to 1,424 bytes, so it has no tunnel"

    path: str


@dataclass(frozen=True)
class PortNotAllowed(DaemonWarning):
    code = "port-not-allowed"
    text = "the relay does not forward port {port}: add it to this router's `ports` there"

    port: int


@dataclass(frozen=True)
class PortsNeedTunnels(DaemonWarning):
    code = "ports-need-tunnels"
    text = "no port is forwarded, since the tunnels are not in use: {trouble}"

    trouble: str
