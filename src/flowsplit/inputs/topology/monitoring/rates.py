"""Loads in bit/s, from rates, shares of the capacity, or running counts of octets."""

from typing import NamedTuple

import polars as pl

from flowsplit.inputs.topology.monitoring.readings import COUNT, RATE, SHARE, SHORT_COUNT

# A counter may pass its link's speed a little, since polls are not timed exactly.
IMPOSSIBLE_UTILISATION = 1.1

_FASTEST = 1e13  # bit/s: for a link whose capacity is not known
# snmp_exporter wraps counts at 2 ** 53, beyond which Prometheus's numbers lose their last digits.
_WRAPS = (2.0**32, 2.0**53, 2.0**64)
# A short count that falls may have wrapped or been cleared. A wrap is not believed if it means a
# load of this many times those on both sides of it.
_UNLIKELY_SURGE = 3


class LinkRates(NamedTuple):
    rates: pl.DataFrame  # the columns of the loads, with `way` and `rate`
    resets: list[int]  # links with a count that began anew
    too_short: list[int]  # those with a count that can wrap twice between polls
    counted_once: list[int]  # those with a count that was read only once


def link_rates(loads: pl.DataFrame) -> LinkRates:
    """`loads` has each value's `link`, with its `capacity` and whether that `is_assumed`."""
    ways = {
        way + form: way
        for way in ("sent", "received")
        for form in (RATE, SHARE, COUNT, SHORT_COUNT)
    }
    forms = {quantity: quantity.removeprefix(way) for quantity, way in ways.items()}
    quantity = pl.col("quantity")
    loads = loads.with_columns(
        way=quantity.replace_strict(ways), form=quantity.replace_strict(forms)
    )

    def of_form(form: str) -> pl.DataFrame:
        return loads.filter(pl.col("form") == form)

    counter = ["port", "way"]
    rates = of_form(RATE).with_columns(rate="value")
    shares = of_form(SHARE).join(rates, [*counter, "line"], how="anti")
    long = of_form(COUNT).join(rates, counter, how="anti")
    short = of_form(SHORT_COUNT).join(
        pl.concat([rates[counter], long[counter]]), counter, how="anti"
    )
    counts = _differences(pl.concat([long, short]))

    def links(condition: pl.Expr) -> list[int]:
        return counts.filter(condition)["link"].unique(maintain_order=True).to_list()

    most_octets = pl.col("capacity") * pl.col("seconds") / 8
    found = (
        rates,
        shares.with_columns(rate=pl.col("value") * pl.col("capacity")),
        counts.drop_nulls("rate").select(rates.columns),
    )
    return LinkRates(
        pl.concat(found),
        resets=links(pl.col("seconds").is_not_null() & pl.col("rate").is_null()),
        too_short=links((pl.col("wrap") == _WRAPS[0]) & (most_octets > _WRAPS[0])),
        counted_once=links(pl.len().over(counter) == 1),
    )


def _differences(counts: pl.DataFrame) -> pl.DataFrame:
    """Each count with the `seconds` since the one before, and the `rate` in that time, if known."""
    counter = ("port", "way")
    counts = counts.unique([*counter, "time"], keep="first").sort(*counter, "time")
    value = pl.col("value")
    before = value.shift().over(counter)
    is_short = (pl.col("form") == SHORT_COUNT) & (value.max().over(counter) < _WRAPS[0])
    long_wrap = pl.when(before < _WRAPS[1]).then(_WRAPS[1]).otherwise(_WRAPS[2])
    counts = counts.with_columns(
        seconds=pl.col("time").diff().over(counter),
        octets=value - before,
        wrap=pl.when(is_short).then(_WRAPS[0]).otherwise(long_wrap),
    )
    has_fallen = pl.col("octets") < 0
    octets = pl.col("octets") + pl.when(has_fallen).then("wrap").otherwise(0)
    counts = counts.with_columns(rate=8 * octets / pl.col("seconds"))

    rate = pl.col("rate")
    around = pl.max_horizontal(rate.shift(1).over(counter), rate.shift(-1).over(counter))
    fastest = pl.when("is_assumed").then(_FASTEST).otherwise("capacity") * IMPOSSIBLE_UTILISATION
    is_surge = (pl.col("wrap") == _WRAPS[0]) & (rate > _UNLIKELY_SURGE * around).fill_null(False)
    is_reset = pl.col("has_restarted").fill_null(False) | (
        has_fallen & ((rate > fastest) | is_surge)
    )
    return counts.with_columns(rate=pl.when(~is_reset).then(rate))
