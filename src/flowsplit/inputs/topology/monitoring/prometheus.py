"""Prometheus's answer to `query_range` or `query`, over snmp_exporter or node_exporter."""

import re
from typing import Any

import numpy as np
import polars as pl

from flowsplit.core.errors import InputError
from flowsplit.inputs.topology.monitoring.documents import documents, shaped_as
from flowsplit.inputs.topology.monitoring.readings import (
    COUNT,
    IF_MIB,
    ExportFile,
    PortReadings,
    Quantity,
)

_METRICS = IF_MIB | {
    "node_network_transmit_bytes_total": Quantity("sent" + COUNT),
    "node_network_receive_bytes_total": Quantity("received" + COUNT),
    "node_network_speed_bytes": Quantity("capacity", 8),
}
_QUERY = '{__name__=~"ifHC(In|Out)Octets|ifHighSpeed"}'


def recognises(opening: str) -> bool:
    return bool(re.search(r'"resultType"\s*:', opening))


def read(files: list[ExportFile], readings: PortReadings) -> None:
    series: list[dict[str, object]] = []
    samples = []
    for file in files:
        earlier = len(series)
        with shaped_as("an answer of Prometheus", file):
            for document in documents(file):
                for result in document["data"]["result"]:
                    labels = result["metric"]
                    if quantity := _METRICS.get(labels.get("__name__")):
                        pairs = result["values"] if "values" in result else [result["value"]]
                        samples.append(np.array([(time, float(v)) for time, v in pairs], float))
                        about = {
                            "file": file.path,
                            "quantity": quantity.name,
                            "scale": quantity.scale,
                        }
                        series.append(_port(labels) | about)
        if len(series) == earlier:
            fix = f"Query {_QUERY}, without rate(), which drops the names."
            raise InputError("no series is a port's octets or speed", file=file.path, fix=fix)
    times, values = np.concatenate([pairs.reshape(-1, 2) for pairs in samples]).T
    numbers = np.repeat(np.arange(len(series)), list(map(len, samples)))
    readings.add_series(series, pl.DataFrame({"series": numbers, "time": times, "value": values}))


def _port(labels: dict[str, Any]) -> dict[str, object]:
    interface = labels.get("ifName") or labels.get("ifDescr") or labels.get("device")
    if not interface:
        raise InputError("a series has no label that names its port", fix="Keep the label ifName.")
    return {
        "router": re.sub(r":\d+$", "", labels["instance"]),
        "hostname": str(labels.get("sysName") or labels.get("hostname") or ""),
        "interface": str(interface),
    }
