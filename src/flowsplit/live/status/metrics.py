"""The daemon's state in Prometheus's text format."""

from types import SimpleNamespace
from typing import Any

from flowsplit.live.saved.state import BondState, State
from flowsplit.service import prometheus

# By the field that holds it: each metric's name and meaning.
_PER_PATH = {
    "target": ("path_target_ratio", "The share that the path should carry."),
    "share": ("path_share_ratio", "The share that it carried in the last interval."),
    "sent": ("path_sent_bits_per_second", "Outbound rate in the last interval."),
    "received": ("path_received_bits_per_second", "Inbound rate in the last interval."),
    "bins": ("path_bins", "Bins that point at the path."),
    "failures": ("path_failures_total", "Times that the path went down."),
    "capacity": ("path_capacity_bytes_per_second", "Inbound capacity, as learnt."),
    "upload": ("path_upload_bytes_per_second", "Outbound capacity, as learnt."),
    "quota": ("path_quota_bytes", "Its monthly allowance."),
    "quota_used": ("path_quota_used_bytes", "What it has used of that."),
    "drained": ("path_drained", "Whether an operator has drained it."),
    "busy_receiving": ("path_busy_receiving_connections", "Busy downloads."),
    "busy_sending": ("path_busy_sending_connections", "Busy uploads."),
}
# The rates again in Prometheus's own unit, to set against the capacities.
_IN_BYTES = {
    "sent": ("path_sent_bytes_per_second", "Outbound rate in the last interval."),
    "received": ("path_received_bytes_per_second", "Inbound rate in the last interval."),
}
_PER_LINK = {
    "up": ("path_up", "Whether the path works for this IP version."),
    "round_trip": ("path_round_trip_seconds", "Round-trip time of the last probe."),
    "degraded": ("path_degraded", "Whether its loss or delay is beyond the limit."),
    "loss": ("path_loss_ratio", "The part of the last hundred probes that was lost."),
    "delay": ("path_delay_seconds", "The probes' round-trip time, smoothed."),
    "jitter": ("path_jitter_seconds", "The mean change from one round trip to the next."),
}
_PER_SHAPER = {
    "download": ("shaper_download_bytes_per_second", "The inbound rate that the shaper allows."),
    "upload": ("shaper_upload_bytes_per_second", "The outbound rate that it allows."),
    "loaded_delay": ("shaper_loaded_delay_seconds", "What load last added to a round trip."),
}
_OVERALL = {
    "inaccuracy": ("inaccuracy_ratio", "Mean absolute share error in the last interval."),
    "moved": ("moved_bins_total", "Bins moved, for any reason."),
    "repairs": ("repairs_total", "Times that rules or routes were put back or changed."),
    "updated": ("updated_timestamp_seconds", "When these figures were taken."),
}
_OF_RELAY = {
    "up": ("bond_up", "Whether the relay is in use."),
    "connections": ("bond_connections", "TCP connections that are bonded."),
    "calls": ("bond_calls", "Calls that go by the relay."),
    "detour": ("bond_detour_seconds", "What the relay adds to a round trip."),
    "count": ("dropouts_total", "Moments in which a path in use delivered nothing."),
    "hidden": ("dropouts_hidden_total", "Those of them that another tunnel hid from calls."),
    "backup_bytes": ("dropouts_backup_bytes_total", "What backup paths carried in them."),
}
_PER_TUNNEL = {
    "up": ("tunnel_up", "Whether the path's tunnel delivers."),
    "round_trip": ("tunnel_round_trip_seconds", "Round-trip time of its last probe."),
    "rate": ("tunnel_bits_per_second", "What it carries, in both directions."),
}
_FRESHNESS = {
    "age": ("state_age_seconds", "How long ago these figures were taken."),
    "stale": ("state_stale", "Whether the daemon has stalled, so that they are old."),
    "problems": ("problems", "Warnings that `flowsplit status` shows."),
}


def exposition(state: State) -> str:
    paths = [({"path": path.name}, path) for path in state.paths]
    links = [
        (labels | {"ip_version": str(link.version)}, link)
        for labels, path in paths
        for link in path.links
    ]
    shapers = [(labels, path.shaper) for labels, path in paths if path.shaper]
    freshness = SimpleNamespace(
        age=state.age(), stale=state.is_stale(), problems=len(state.problems)
    )
    return (
        _families(_FRESHNESS, [({}, freshness)])
        + _families(_OVERALL, [({}, state)])
        + _families(_PER_PATH, paths)
        + _families(_IN_BYTES, paths)
        + _families(_PER_LINK, links)
        + (_families(_PER_SHAPER, shapers) if shapers else "")
        + (_of_relay(state.relay) if state.relay else "")
    )


def _of_relay(relay: BondState) -> str:
    whole = SimpleNamespace(**vars(relay), **vars(relay.dropouts), up=relay.state != "down")
    tunnels = [
        ({"path": tunnel.path}, SimpleNamespace(**vars(tunnel), up=tunnel.state != "silent"))
        for tunnel in relay.tunnels
    ]
    overall = _families(_OF_RELAY, [({"relay": relay.address}, whole)])
    return overall + _families(_PER_TUNNEL, tunnels)


def _families(metrics: dict[str, tuple[str, str]], rows: list[tuple[dict[str, str], Any]]) -> str:
    return "".join(
        prometheus.family(
            f"flowsplit_{name}", meaning, [(labels, getattr(row, field)) for labels, row in rows]
        )
        for field, (name, meaning) in metrics.items()
    )
