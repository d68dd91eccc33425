"""The daemon's state in Prometheus's text format."""

from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

from flowsplit.live.status.state import State

_PER_PATH = {
    "target": ("path_target_ratio", "gauge", "The share that the path should carry."),
    "share": ("path_share_ratio", "gauge", "The share that it carried in the last interval."),
    "sent": ("path_sent_bits_per_second", "gauge", "Outbound rate in the last interval."),
    "received": ("path_received_bits_per_second", "gauge", "Inbound rate in the last interval."),
    "bins": ("path_bins", "gauge", "Bins that point at the path."),
    "failures": ("path_failures_total", "counter", "Times that the path went down."),
    "capacity": ("path_capacity_bytes_per_second", "gauge", "Inbound capacity, as learnt."),
    "upload": ("path_upload_bytes_per_second", "gauge", "Outbound capacity, as learnt."),
    "quota": ("path_quota_bytes", "gauge", "Its monthly allowance."),
    "quota_used": ("path_quota_used_bytes", "gauge", "What it has used of that."),
    "drained": ("path_drained", "gauge", "Whether an operator has drained it."),
    "busy_receiving": ("path_busy_receiving_connections", "gauge", "Busy downloads."),
    "busy_sending": ("path_busy_sending_connections", "gauge", "Busy uploads."),
}
# The rates again in Prometheus's own unit, to set against the capacities.
_IN_BYTES = {
    "sent": ("path_sent_bytes_per_second", "gauge", "Outbound rate in the last interval."),
    "received": ("path_received_bytes_per_second", "gauge", "Inbound rate in the last interval."),
}
_PER_LINK = {
    "up": ("path_up", "gauge", "Whether the path works for this IP version."),
    "round_trip": ("path_round_trip_seconds", "gauge", "Round-trip time of the last probe."),
    "degraded": ("path_degraded", "gauge", "Whether its loss or delay is beyond the limit."),
    "loss": ("path_loss_ratio", "gauge", "The part of the last hundred probes that was lost."),
    "delay": ("path_delay_seconds", "gauge", "The probes' round-trip time, smoothed."),
    "jitter": ("path_jitter_seconds", "gauge", "The mean change from one round trip to the next."),
}
_OVERALL = {
    "inaccuracy": ("inaccuracy_ratio", "gauge", "Mean absolute share error in the last interval."),
    "moved": ("moved_bins_total", "counter", "Bins moved, for any reason."),
    "repairs": ("repairs_total", "counter", "Times that rules or routes were put back or changed."),
    "updated": ("updated_timestamp_seconds", "gauge", "When these figures were taken."),
}
_FRESHNESS = {
    "age": ("state_age_seconds", "gauge", "How long ago these figures were taken."),
    "stale": ("state_stale", "gauge", "Whether the daemon has stalled, so that they are old."),
    "problems": ("problems", "gauge", "Warnings that `flowsplit status` shows."),
}


def exposition(state: State) -> str:
    paths = [(f'{{path="{_escaped(path.name)}"}}', path) for path in state.paths]
    links = [
        (f'{labels[:-1]},ip_version="{link.version}"}}', link)
        for labels, path in paths
        for link in path.links
    ]
    freshness = SimpleNamespace(
        age=state.age(), stale=state.is_stale(), problems=len(state.problems)
    )
    groups = (
        _lines(_FRESHNESS, [("", freshness)]),
        _lines(_OVERALL, [("", state)]),
        _lines(_PER_PATH, paths),
        _lines(_IN_BYTES, paths),
        _lines(_PER_LINK, links),
    )
    return "".join(f"{line}\n" for group in groups for line in group)


def _lines(metrics: dict[str, tuple[str, str, str]], rows: list[tuple[str, Any]]) -> Iterator[str]:
    for field, (name, kind, meaning) in metrics.items():
        yield f"# HELP flowsplit_{name} {meaning}"
        yield f"# TYPE flowsplit_{name} {kind}"
        scale = 8 if name.endswith("_bytes_per_second") else 1
        for labels, row in rows:
            if (value := getattr(row, field)) is not None:
                yield f"flowsplit_{name}{labels} {value / scale:.15g}"


def _escaped(label: str) -> str:
    return label.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n")
