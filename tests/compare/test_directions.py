import subprocess
import sys

import numpy as np
import pytest

from flowsplit import compare
from flowsplit.compare.directions import find_site
from flowsplit.core.keys import make_key


def conversations(pairs):
    keys = [(make_key(c, s, 40_000, 443), make_key(s, c, 443, 40_000)) for c, s in pairs]
    return np.concatenate([key for pair in keys for key in pair]), np.tile([1e3, 1e5], len(keys))


@pytest.mark.parametrize(
    ("client", "server", "addresses", "basis"),
    [
        ("192.168.1.{}", "{}.1.1.1", ("192.168.0.0/16",), "inferred"),
        ("203.0.113.{}", "{}.1.1.1", ("203.0.113.0/24",), "inferred"),
        ("203.0.{}.7", "198.51.100.1", ("203.0.0.0/16",), "inferred"),
        ("10.1.0.{}", "10.2.0.{}", ("10.1.0.0/24",), "inferred"),
        ("2001:db8:1:{}::1", "2a00:{}::1", ("2001:db8:1::/48",), "inferred"),
        ("{}.2.2.2", "1{}.1.1.1", (), "unknown"),
    ],
)
def test_the_site_is_the_prefix_at_one_end_of_everything(client, server, addresses, basis):
    site = find_site(*conversations((client.format(n), server.format(n)) for n in range(20, 60)))
    assert (site.addresses, site.basis) == (addresses, basis)


@pytest.fixture
def two_way(tmp_path):
    rows = [
        f"0,30,{ends},tcp,{size}\n"
        for n in range(1, 13)
        for ends, size in (
            (f"198.51.100.{n},10.0.0.{n},443,{2000 + n}", n * n * 10**5),
            (f"10.0.0.{n},198.51.100.{n},{2000 + n},443", 10**6 if n > 1 else 10**7),
        )
    ]
    (path := tmp_path / "both.csv").write_text(
        "start,end,src,dst,sport,dport,proto,bytes\n" + "".join(rows)
    )
    return path


def test_each_direction_is_judged_as_if_it_had_been_picked_and_the_rows_keep_both(two_way):
    both = compare(two_way, policies=["table", "steady"])
    assert [direction.name for direction in both.directions] == ["inbound", "outbound"]
    assert both.input.flows == 24
    for direction, side in zip(both.directions, ("dst", "src"), strict=True):
        picked = compare(two_way, policies=["table", "steady"], **{side: "10.0.0.0/8"})
        assert direction.advice == picked.directions[0].advice
        assert direction.share == pytest.approx(picked.input.bytes / both.input.bytes)
    assert (
        compare(two_way, policies="table", site="198.51.100.0/24").directions[0].name == "outbound"
    )


def test_a_pipe_gets_the_verdict_of_the_file(cli, two_way):
    options = ["--policy", "steady", "--json"]
    command = [sys.executable, "-m", "flowsplit", "compare", "-", *options]
    piped = subprocess.check_output(command, input=two_way.read_text(), text=True)
    assert (
        piped.partition('"site"')[2] == cli("compare", two_way, *options).out.partition('"site"')[2]
    )


def test_uploads_meet_the_upload_capacity(two_way):
    found = compare(two_way, paths="a=50M,b=50M", lines="a:upload=5M", policies="table")
    assert [direction.usage.capacity for direction in found.directions] == [100e6, 55e6]


def test_behind_nat_replay_moves_no_running_flow(two_way):
    routed, nat = (
        compare(two_way, policies="steady", mode=m).policies[0] for m in ("routed", "nat")
    )
    assert routed.reassignments > nat.reassignments == 0
    assert nat.inaccuracy == pytest.approx(
        compare(two_way, policies="table").policies[0].inaccuracy
    )
