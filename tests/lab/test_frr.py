from pathlib import Path

import pytest

from flowsplit.lab.frr import FrrRouter, ospf_config
from flowsplit.lab.namespaces import Sandbox
from flowsplit.lab.wires import join
from tests.live.rig import wait_for


def descendants(pid):
    children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    return [found for child in children for found in (child, *descendants(child))]


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


@pytest.mark.parametrize("rootless", [None, True])
def test_two_routers_learn_each_other_and_end_with_the_sandbox(namespaces, tool, rootless):
    tool("vtysh")
    with Sandbox(rootless) as sandbox:
        nodes = [sandbox.node(), sandbox.node()]
        join(sandbox, nodes[0], "wire", nodes[1], "wire", 0)
        routers = []
        for number, node in enumerate(nodes, 1):
            name = f"10.255.0.{number}"
            node.ip(f"address add {name}/32 dev lo", f"address add 10.0.0.{number}/30 dev wire")
            node.ip("link set lo up", "link set wire up")
            routers.append(FrrRouter(node, ospf_config(name, {"wire": 10}, ["lo"])))
        wait_for(routers[0].routes)
        assert routers[0].routes() == {"10.255.0.2/32": {("10.0.0.2", "wire")}}
        assert routers[1].show("ip ospf")["routerId"] == "10.255.0.2"
        processes = descendants(routers[0].ospfd.pid)
        assert processes
    wait_for(lambda: not any(map(is_running, processes)))
