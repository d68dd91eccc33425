"""Prometheus's text format, version 0.0.4, in which the daemons serve their metrics."""

from collections.abc import Iterable, Mapping

CONTENT_TYPE = "text/plain; version=0.0.4"

Series = tuple[Mapping[str, str], float | None]  # its labels, and its value if it has one


def family(name: str, meaning: str, series: Iterable[Series]) -> str:
    """The lines of one metric, whose name says what it is, as Prometheus advises.

    One that ends in `_total` is a counter. For one that ends in `_bytes_per_second`, give the
    values in bit/s, like every rate in flowsplit.
    """
    kind = "counter" if name.endswith("_total") else "gauge"
    unit = 8 if name.endswith("_bytes_per_second") else 1
    # A scrape fails as a whole if it has the same labels twice.
    values = {_braced(labels): value for labels, value in series if value is not None}
    lines = [f"# HELP {name} {meaning}", f"# TYPE {name} {kind}"]
    lines += [f"{name}{labels} {value / unit:.15g}" for labels, value in values.items()]
    return "".join(f"{line}\n" for line in lines)


def _braced(labels: Mapping[str, str]) -> str:
    pairs = ",".join(f'{key}="{_escaped(text)}"' for key, text in labels.items())
    return f"{{{pairs}}}" if pairs else ""


def _escaped(text: str) -> str:
    return text.replace("\\", r"\\").replace('"', r"\"").replace("\n", r"\n")
