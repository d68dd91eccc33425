"""The files of `--links`, each told by its content. Those of one kind are read together."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from flowsplit.core.errors import InputError
from flowsplit.inputs.text import located, read_text
from flowsplit.inputs.topology.limits import MAX_ITEMS, check_items, count_json_values
from flowsplit.inputs.topology.monitoring import librenms, prometheus, snmpwalk, table, zabbix
from flowsplit.inputs.topology.monitoring.readings import ExportFile, PortReadings

_READERS = (prometheus, zabbix, librenms, snmpwalk)
_OPENING = 1 << 16  # characters: enough to tell any of them by
# A series of readings may be long. The densest, Prometheus's, takes six characters for a value.
_LEAST_LENGTH = 5


def read_exports(paths: Sequence[Path]) -> PortReadings:
    by_reader = defaultdict(list)
    for path in paths:
        text = read_text(path)
        with located(str(path)):
            most = max(MAX_ITEMS, len(text) // _LEAST_LENGTH)
            check_items(max(count_json_values(text), text.count("\n")), "values or lines", most)
        opening = text[:_OPENING]
        reader = next((reader for reader in _READERS if reader.recognises(opening)), table)
        if reader is table and opening.lstrip().startswith(("{", "[{")):
            start = " ".join(opening[:120].split())
            raise InputError(
                "this JSON is not LibreNMS's ports, Zabbix's history or Prometheus's series",
                file=str(path),
                fix=f"Check that the request succeeded. It begins: {start}",
            )
        by_reader[reader].append(ExportFile(str(path), text))
    readings = PortReadings()
    for reader, files in by_reader.items():
        reader.read(files, readings)
    return readings
