"""The answers of LibreNMS's API: its lists of ports, of addresses and of devices."""

import re
from collections import Counter, defaultdict
from typing import Any

import numpy as np
import polars as pl

from flowsplit.core.errors import InputError
from flowsplit.inputs.topology.monitoring.documents import documents, shaped_as
from flowsplit.inputs.topology.monitoring.readings import ExportFile, PortReadings, Quantity

_FIELDS = {
    "ifSpeed": Quantity("capacity"),
    "ifOutOctets_rate": Quantity("sent", 8),
    "ifInOctets_rate": Quantity("received", 8),
}
_COLUMNS = f"port_id,device_id,ifName,{','.join(_FIELDS)},poll_time"


def recognises(opening: str) -> bool:
    return bool(re.search(r'"(?:port_id|device_id)"\s*:', opening))


def read(files: list[ExportFile], readings: PortReadings) -> None:
    ports: dict[str, dict[str, object]] = {}  # by ID
    addresses: dict[tuple[str, str], str] = {}  # the file of each port's each address
    hostnames: dict[str, str] = {}  # by device
    polls: list[pl.DataFrame] = []
    for file in files:
        with shaped_as("an answer of LibreNMS", file):
            lists = _lists(file)
            uses = Counter(device.get("sysName") for device in lists["devices"])
            for device in lists["devices"]:
                name = device.get("sysName")
                name = name if name and uses[name] == 1 else device["hostname"]
                hostnames[f"device {device['device_id']}"] = str(name)
            for entry in (*lists["addresses"], *lists["ip_addresses"]):
                if "ipv4_address" in entry:
                    addresses[str(entry["port_id"]), str(entry["ipv4_address"])] = file.path
            if records := [*lists["ports"], *lists["port"]]:
                polls.append(_poll(records, ports, file).with_columns(poll=len(polls)))
    if not any(poll[field].is_finite().any() for poll in polls for field in _FIELDS):
        fix = f"Add the answer of /api/v0/ports?columns={_COLUMNS}"
        raise InputError("no port has a speed or a rate", file=files[0].path, fix=fix)

    for port in ports.values():
        port["hostname"] = hostnames.get(str(port["device"]), "")
    numbers = {identifier: number for number, identifier in enumerate(ports)}
    values = pl.concat(polls).with_columns(series=pl.col("id").replace_strict(numbers))
    for field, quantity in _FIELDS.items():
        about = {"quantity": quantity.name, "scale": quantity.scale}
        own = values.select("series", "poll", "time", value=field)
        readings.add_series([port | about for port in ports.values()], own)
    readings.add_ties(
        [
            ports[port] | {"address": address, "file": path}
            for (port, address), path in addresses.items()
            if port in ports
        ]
    )


def _lists(file: ExportFile) -> defaultdict[str, list[Any]]:
    lists: defaultdict[str, list[Any]] = defaultdict(list)
    for document in documents(file):
        for key, entries in document.items():
            if isinstance(entries, list):
                lists[key] += entries
    return lists


def _poll(
    records: list[Any], ports: dict[str, dict[str, object]], file: ExportFile
) -> pl.DataFrame:
    """The records' numbers, which may come as text. New ports are added to `ports`."""
    identifiers = [str(record["port_id"]) for record in records]
    for identifier, record in zip(identifiers, records, strict=True):
        if identifier not in ports:
            device = record.get("device_id")
            ports[identifier] = {
                "device": f"port {identifier}" if device is None else f"device {device}",
                "interface": str(record["ifName"] or record.get("ifDescr") or f"port {identifier}"),
                "file": file.path,
            }
    numbers = {
        field: np.array([record.get(field) for record in records], float)
        for field in (*_FIELDS, "poll_time")
    }
    time = pl.col("poll_time").fill_nan(None)  # which a port that is not polled lacks
    return pl.DataFrame({"id": identifiers, **numbers}).with_columns(
        time=time.fill_null(time.max())
    )
