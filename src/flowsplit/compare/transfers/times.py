"""Each transfer's time under each policy, as a table."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from flowsplit.compare.advice import Advice
from flowsplit.compare.transfers.demand import UNTIMED
from flowsplit.compare.transfers.runs import TransferCase
from flowsplit.compare.transfers.sending import send
from flowsplit.core.frames import write_table
from flowsplit.policies.registry import PolicyLike


def write_flow_times(
    case: TransferCase, advice: Sequence[Advice], specs: Mapping[str, PolicyLike], path: str | Path
) -> None:
    """Write the first trial of every policy in `advice`. It is run again, since a verdict keeps
    only the means of its trials."""
    import polars as pl

    demand = case.demand
    begins_transfer = (demand.transfers != UNTIMED) & ~demand.jobs["under_way"]
    sizes = demand.per_transfer(demand.bursts.sizes)
    transfers = {
        "flow": np.arange(len(sizes)),
        "start": demand.bursts.starts[begins_transfer],
        "bytes": sizes.round().astype(np.int64),
    }
    frames = []
    for one in advice:
        router = dataclasses.replace(case.router, pinned=one.mode == "nat")
        for name in (standing.name for standing in one.standings):
            waits = send(specs.get(name, name), case._replace(router=router)).waits
            columns = {"mode": one.mode, "policy": name, **transfers, "completion": waits}
            frames.append(pl.DataFrame(columns))
    write_table(pl.concat(frames), path)
