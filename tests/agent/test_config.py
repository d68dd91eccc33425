import base64
import subprocess
import sys
from pathlib import Path

import pytest

from flowsplit import InputError, agent_status
from flowsplit.agent.config import AgentConfig, read_agent_config
from flowsplit.agent.status.metrics import agent_exposition
from flowsplit.inputs.tomlfile import read_toml

FORMATS = Path(__file__).parents[1] / "formats"
KEY = base64.b64encode(bytes(32)).decode()


def test_version_1_and_the_example_are_read():
    config, settings = read_agent_config(FORMATS / "agent-config-1.toml")
    assert (settings.capacities, settings.dmlb.wait, len(settings.key)) == ({"eth1": 4e8}, 1, 32)
    assert config.kernel.marks == 255
    assert read_toml(FORMATS.parents[1] / "examples" / "agent.toml", AgentConfig).watch_only


def test_a_copy_of_a_state_file_is_shown(cli):
    file = FORMATS / "agent-state-1.json"
    assert agent_status(file).detours[0].advertiser == "10.255.0.1"
    assert cli("status", file).out.startswith("Stopped: DMLB on router 10.255.0.1")


def test_prometheus_accepts_the_metrics(tool):
    metrics = agent_exposition(agent_status(FORMATS / "agent-state-1.json"))
    assert 'flowsplit_agent_detour_bins{destination="10.255.0.' in metrics
    subprocess.run([tool("promtool"), "check", "metrics"], input=metrics, text=True, check=True)


@pytest.mark.parametrize(
    ("lines", "key", "message"),
    [
        ('scheme = "esb"', KEY, "key scheme: the scheme is 'esb'"),
        ('scheme = "dmlb:treshold=0.9"', KEY, "Did you mean threshold"),
        ('scheme = "dmlb:interval=1ms"', KEY, "interval is 0.001"),
        ("watchonly = true", KEY, "Did you mean watch_only"),
        ('[[link]]\ninterface = "a"\ncapacity = "fast"', KEY, r"link\[1\].capacity"),
        ('[[link]]\ninterface = "a"\ncapacity = true', KEY, r"link\[1\].capacity"),
        ('[[link]]\ninterface = "a"\ncapacity = "1M"\n' * 2, KEY, r"a has 2 \[\[link"),
        ("[kernel]\nmark_mask = 0x505", KEY, "adjacent bits"),
        ("[kernel]\nfirst_table = 200", KEY, "first_table is 200"),
        ("", "c2hvcnQ=", "the key has 5 bytes"),
        ("", "my pass phrase!", "not in base64"),
        ("", None, "no such key file"),
    ],
)
def test_a_mistake_is_named(tmp_path, lines, key, message):
    config = tmp_path / "agent.toml"
    config.write_text(f'version = 1\nkey_file = "key"\n{lines}\n')
    if key:
        (tmp_path / "key").write_text(f"{key}\r\n")
    with pytest.raises(InputError, match=message) as refusal:
        read_agent_config(config)
    assert not key or key not in str(refusal.value)


def test_the_agent_needs_only_the_install_for_routers():
    script = """
import sys
import flowsplit.agent.commands, flowsplit.report.agent
from tests.agent.test_config import decide_once
decide_once()
print(*{"numba", "scipy", "polars", "tomli_w", "plotly"} & sys.modules.keys())
"""
    root = FORMATS.parents[1]
    done = subprocess.run([sys.executable, "-c", script], cwd=root, capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("\n", "")


def decide_once():
    from tests.agent.test_histories import surge

    assert surge().detouring()
