"""Agents of the first release and of this one, in the ring of test_daemon.py."""

import subprocess
import sys
import tarfile
import time

import pytest

from flowsplit.lab.backbone.agents import BackboneAgents
from flowsplit.lab.backbone.network import Backbone, host_address, router_address
from flowsplit.lab.namespaces import Sandbox
from tests.agent.differential import FLOWS, hops, sending, wait_for
from tests.agent.test_daemon import RING, A, B, C, D
from tests.network.builders import link

FIRST_RELEASE = "5c6944c"
INTERVAL = 3  # the leases must outlast a start
# On a starved machine, Python alone could take longer to load than the leases last.
START_WHEN_TOLD = """
import flowsplit.agent.commands, flowsplit.cli.main
print("loaded", flush=True)
input()
flowsplit.cli.main.main()
"""


@pytest.fixture
def released(tmp_path):
    """The command that runs it."""
    archive = tmp_path / "source.tar"
    if subprocess.run(["git", "archive", "-o", archive, FIRST_RELEASE, "src"]).returncode:
        pytest.skip("this needs the repository's history")
    with tarfile.open(archive) as source:
        source.extractall(tmp_path, filter="data")
    return ("env", f"PYTHONPATH={tmp_path / 'src'}", sys.executable, "-m", "flowsplit")


def test_routers_are_upgraded_one_by_one_without_moving_or_losing_a_flow(
    namespaces, tool, released
):
    tool("vtysh")
    with Sandbox() as sandbox:
        backbone = Backbone(sandbox, RING)
        agents = BackboneAgents(backbone, f"dmlb:interval={INTERVAL},bins=20,moves=10,hold=600")
        agents.configure(
            A, link=[{"interface": backbone.interface(link(RING, "AD")), "capacity": "400k"}]
        )
        agents.start(range(4), released)
        with sending(backbone.hosts[A], host_address(D), 450e3):
            wait_for(lambda: "has moved" in agents.log(A))
        wait_for(lambda: agents.status(A).detours)

        def ways():
            return hops(backbone.hosts[A], backbone.hosts[D], host_address(D))

        before = ways()
        assert len(before) == FLOWS and len(set(before.values())) == 2

        def restart(*nodes):
            old = [agents.processes[node] for node in nodes]
            loaded = {node: agents.log(node).count("loaded") for node in nodes}
            agents.start(nodes, (sys.executable, "-c", START_WHEN_TOLD))
            wait_for(lambda: all(agents.log(n).count("loaded") > loaded[n] for n in nodes))
            for node, process in zip(nodes, old, strict=True):
                process.terminate()
                process.wait()
                agents.processes[node].stdin.write(b"\n")
                agents.processes[node].stdin.flush()
            tables = lambda node: backbone.routers[node].run("nft", "list", "tables")  # noqa: E731
            for count in (2, 1):
                deadline = time.monotonic() + 30
                while any(tables(node).count("flowsplit") != count for node in nodes):
                    assert ways() == before and time.monotonic() < deadline
                    time.sleep(0.1)
            assert ways() == before

        restart(B)
        # The first release detours these too, and B must not turn them back.
        assert len(hops(backbone.routers[A], backbone.routers[D], router_address(D))) == FLOWS
        restart(A, B)
        assert backbone.expired_ttls() == 0
        assert not any(agents.status(node).discarded.get("malformed") for node in (A, B, C, D))
