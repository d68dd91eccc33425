"""benchmarks/agent.py runs more seeds."""

import pytest

from flowsplit.lab.namespaces import Sandbox
from tests.agent.differential import compare


@pytest.mark.parametrize("seed", range(2))
def test_whatever_arrives_without_agents_arrives_with_them(namespaces, tool, seed):
    tool("vtysh")
    with Sandbox() as sandbox:
        compare(sandbox, seed)
