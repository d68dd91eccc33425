import json
import re
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from flowsplit.core.errors import InputError
from flowsplit.core.paths import parse_paths
from flowsplit.live.apply.table import layout
from flowsplit.live.commands import takeover
from flowsplit.live.config.model import Config, read_config
from flowsplit.live.config.numbering import KernelConfig
from flowsplit.live.config.plan import make_plan
from flowsplit.live.config.snippet import config_lines
from flowsplit.live.decide.desired import Forwarding
from flowsplit.live.decide.health.uplinks import Uplink

ROOT = Path(__file__).parents[3]
INJECTION = json.dumps('x" accept }; flush ruleset #')


@pytest.fixture
def read(tmp_path):
    def parse(top="", path="", mode="nat"):
        file = tmp_path / "router.toml"
        first = f'[[path]]\ninterface = "eth1"\n{path}'
        file.write_text(f'version = 1\nmode = "{mode}"\n{top}\n{first}')
        return read_config(file)

    return parse


def test_a_version_1_config_still_opens():
    config = read_config(ROOT / "tests/formats/router-config-1.toml")
    fibre, lte = config.path
    assert (config.mode, config.interval, config.sticky, config.health.ramp) == ("nat", 2, 600, 60)
    assert (fibre.size("received"), fibre.size("sent"), lte.size("sent")) == (1e9, 2e8, 5e7)
    assert [str(address) for address in fibre.gateway] == ["192.0.2.1", "fe80::1"]
    assert (lte.label, lte.backup, config.kernel.slots) == ("wwan0", True, 14)


@pytest.mark.parametrize(
    "example", sorted(ROOT.glob("examples/router*.toml")), ids=lambda p: p.stem
)
def test_the_examples_can_be_previewed(cli, tool, example):
    tool("ip")
    outcome = cli("run", example, "--dry-run")
    assert outcome.status == 0
    assert len(re.findall(r"\d+: goto to_", outcome.out)) == (
        240 if read_config(example).mode == "nat" else 1024
    )


@pytest.mark.parametrize("spec", ["3", "1,2.5,0", 'fibre=1G,"a\\b\x7f\N{SNOWMAN}=64k'])
def test_the_lines_that_compare_prints_are_a_config(tmp_path, spec):
    paths, file = parse_paths(spec), tmp_path / "router.toml"
    lines = config_lines("steady:price=2", paths, 512, 0.08, 9, "addresses")
    file.write_text("\n".join(lines), encoding="utf-8")
    config = read_config(file)
    assert (config.policy, config.bins, config.interval) == ("steady:price=2", 512, 0.08)
    assert (config.seed, config.fields) == (9, "addresses")
    assert [(p.label, p.size("sent")) for p in config.path] == list(
        zip(paths.names, paths.weights, strict=True)
    )


@pytest.mark.parametrize(
    ("top", "path", "complaint"),
    [
        (f"name = {INJECTION}", "", "cannot name an instance"),
        (f"lan = {INJECTION}", "", "not an interface name"),
        ('lan = "eth0\\n"', "", "not an interface name"),
        ('lan = "lo"', "", "lo is the loopback"),
        ("", 'name = "a\\nb is down"', "line break"),
        ("", f"probe = {[f'10.0.0.{n}' for n in range(1, 10)]}", "at most 8"),
        (f"destinations = {[f'10.{n}.0.0/16' for n in range(65)]}", "", "at most 64"),
        ("", "".join(f'[[path]]\ninterface = "e{n}"\n' for n in range(62)), "1 to 62"),
        ('lan = "-6"', "", "not an interface name"),
        (f"destinations = {INJECTION}", "", "10.20.0.0/16"),
        ("", f"[[path]]\ninterface = {INJECTION}", r"path\[2\].interface"),
        ("", 'gateway = "fe80::1%x; flush ruleset"', "has a zone"),
        ("", 'sources = "fe80::%x }/64"', "has a zone"),
        ("", 'gateway = ["10.0.0.1", "10.0.0.2"]', "one IP version"),
        ("", 'gateway = "0.0.0.0"', "unicast"),
        ("", 'gatway = "10.0.0.1"', "Did you mean gateway"),
        ("", 'weight = 1\ncapacity = "1G"', "both a weight and a capacity"),
        ("", "weight = -1", "weight"),
        ("", "weight = nan", "finite"),
        ("", "weight = 0", "no path would carry"),
        ("", "backup = true", "no path would carry"),
        ("", 'upload = "1M"', "no capacity"),
        ("", 'capacity = "10MB/s"', "bytes per second"),
        ("", 'capacity = "1G"\n[[path]]\ninterface = "eth2"', "mixed"),
        ("", '[[path]]\ninterface = "eth1"', "two paths are named|several paths use"),
        ('lan = "eth1"', "", "both a path and the LAN"),
        ("lan = []\nlocal = false", "", "no traffic is left"),
        ("bins = 65537", "", "1 to 65,536"),
        ("bins = true", "", "whole number"),
        ("seed = -1", "", "seed is -1"),
        ("interval = 0", "", "interval is 0"),
        ("metrics_port = 70000", "", "metrics_port"),
        ("[health]\ndown_after = 0.1", "", "down_after"),
        ("[kernel]\nmark_mask = 0x505", "", "adjacent bits"),
        ("[kernel]\nfirst_table = 200", "", "would include main"),
        ("[kernel]\npriority = 32766", "", "priority"),
    ],
    ids=lambda text: text[:30],
)
def test_bad_settings_are_refused_by_name(read, top, path, complaint):
    with pytest.raises(InputError, match=complaint) as refusal:
        read(top, path)
    assert "router.toml" in str(refusal.value)


def test_settings_that_a_mode_would_ignore_are_refused(read):
    with pytest.raises(InputError, match="sticky does not apply in routed mode"):
        read('sticky = "1min"', mode="routed")


@pytest.mark.parametrize(
    ("policy", "complaint"),
    [("packet", "needs packets"), ("flowlet", "NAT would break"), ("table:bins=70000", "65,536")],
)
def test_policies_that_a_router_cannot_run(read, policy, complaint):
    with pytest.raises(InputError, match=complaint):
        make_plan(read(f'policy = "{policy}"'), {}, 0)


@given(st.text(st.characters(codec="utf-8", exclude_characters="\n"), min_size=1, max_size=30))
def test_a_paths_name_never_reaches_nftables(name):
    def text(name):
        config = Config(version=1, mode="nat", bins=1, path=[{"interface": "a", "name": name}])
        plan = make_plan(config, {}, 0)
        forwarding = Forwarding({(1, v): Uplink() for v in (4, 6)}, ((True, True),))
        return layout.main_frame(plan, ()), layout.main_chains(plan, forwarding)

    assert text(name) == text("plain")


def test_paths_keep_their_marks_and_a_freed_mark_is_reused_last():
    config = Config(version=1, mode="nat", path=[{"interface": name} for name in "cxb"])
    plan = make_plan(config, {"a": 1, "b": 2, "c": 3}, 0)
    assert [path.slot for path in plan.paths] == [3, 4, 2]


def test_each_router_has_its_own_lasting_seed(read, monkeypatch):
    def seed(host):
        monkeypatch.setattr(takeover.socket, "gethostname", lambda: host)
        return takeover.plan_after(read(), None).seed

    assert seed("edge") == seed("edge") != seed("core")
    assert make_plan(read("seed = 0"), {}, 5).seed == 0


def test_the_default_marks_are_clear_of_tailscale_wireguard_and_mwan3():
    assert not KernelConfig().mark_mask & (0xFF0000 | 51820 | 0x3F00)
