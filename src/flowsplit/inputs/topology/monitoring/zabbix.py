"""Zabbix's real-time export of history or trends, and its API's `item.get` and `history.get`.

Items are known by the names that Zabbix's own templates give them. Their values are bit/s.
"""

import json
import re
from typing import Any

import polars as pl

from flowsplit.core.errors import InputError
from flowsplit.inputs.topology.monitoring.documents import documents, shaped_as
from flowsplit.inputs.topology.monitoring.readings import ExportFile, PortReadings

# The brackets hold the port's description.
_ITEM = re.compile(r"Interface (.+?) ?(?:\(.*\))?: (Bits sent|Bits received|Speed)")
_QUANTITIES = {"Bits sent": "sent", "Bits received": "received", "Speed": "capacity"}
_AS_EXPORTED = re.compile(r'\{"host":.*"itemid": ?\d+,.*\}\s*\n')
_VALUES = pl.Schema({"itemid": pl.Int64(), "clock": pl.Float64(), "value": pl.Float64()})


def recognises(opening: str) -> bool:
    return bool(re.search(r'"itemid"\s*:', opening))


def read(files: list[ExportFile], readings: PortReadings) -> None:
    items: dict[int, dict[str, object]] = {}
    history = [pl.DataFrame(schema=_VALUES)]
    latest: list[tuple[int, float, float]] = []
    for file in files:
        with shaped_as("an export of Zabbix", file):
            if _AS_EXPORTED.match(file.text):
                history.append(_exported(file, items))
            else:
                history.append(_parsed(file, items, latest))
    if not items:
        raise InputError(
            "no item is named like 'Interface eth0(): Bits sent'",
            file=files[0].path,
            fix="Use Zabbix's network templates. Give the answer of item.get with history.get's.",
        )
    values = pl.concat(history)
    last_values = pl.DataFrame(latest, schema=_VALUES, orient="row")
    values = pl.concat([values, last_values.join(values, "itemid", how="anti")])
    numbers = {item: number for number, item in enumerate(items)}
    values = values.select(
        series=pl.col("itemid").replace_strict(numbers, default=None), time="clock", value="value"
    )
    readings.add_series(list(items.values()), values.drop_nulls())


def _exported(file: ExportFile, items: dict[int, dict[str, object]]) -> pl.DataFrame:
    """The values, from a line for each. Only an item's first line is parsed whole."""
    lines = pl.Series(file.text.split("\n"))
    number = r'"\s*:\s*"?([-+.\deE]+)"?\s*[,}]'
    values = pl.DataFrame({"text": lines}).select(
        "text",
        itemid=pl.col("text").str.extract(f'"itemid{number}').cast(pl.Int64, strict=False),
        clock=pl.col("text").str.extract(f'"clock{number}').cast(pl.Float64, strict=False),
        # A tag's value is in quotes, and a measured one is not.
        value=pl.col("text")
        .str.extract(r'"(?:value|avg)"\s*:\s*([-+.\deE]+)\s*[,}]')
        .cast(pl.Float64, strict=False),
    )
    values = values.drop_nulls()
    for item, line in values.unique("itemid", keep="first", maintain_order=True)[
        ["itemid", "text"]
    ].rows():
        record = json.loads(line)
        _add_item(items, item, record["name"], record["host"], file)
    return values.drop("text")


def _parsed(
    file: ExportFile, items: dict[int, dict[str, object]], latest: list[tuple[int, float, float]]
) -> pl.DataFrame:
    """The values in an answer of the API, or in an export that was reformatted. The last values
    that `item.get` has are added to `latest`."""
    rows = []
    for document in documents(file):
        for record in (
            document if isinstance(document, list) else document.get("result", [document])
        ):
            item = int(record["itemid"])
            if "name" in record:
                host = record["host"] if "host" in record else record["hosts"][0]
                _add_item(items, item, record["name"], host, file)
                if item not in items:
                    continue
            if "clock" in record:
                value = record.get("value", record.get("avg", record.get("value_avg")))
                rows.append((item, float(record["clock"]), float(value)))
            elif float(record.get("lastclock", 0)):
                latest.append((item, float(record["lastclock"]), float(record["lastvalue"])))
    return pl.DataFrame(rows, schema=_VALUES, orient="row")


def _add_item(
    items: dict[int, dict[str, object]], item: int, name: str, host: Any, file: ExportFile
) -> None:
    if named := _ITEM.fullmatch(name):
        names = host if isinstance(host, dict) else {"host": host}  # plain text before Zabbix 5
        items[item] = {
            "router": str(names.get("host", "")),
            "hostname": str(names.get("name", "")),
            "interface": named[1],
            "file": file.path,
            "quantity": _QUANTITIES[named[2]],
            "scale": 1.0,
        }
