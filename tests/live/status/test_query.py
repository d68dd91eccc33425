import json
import re
import time
from pathlib import Path

import pytest

from flowsplit.live.saved.state import read_state
from flowsplit.live.status.metrics import exposition

SAMPLE = Path(__file__).parents[2] / "formats" / "router-state-1.json"


def test_a_version_1_state_still_opens(cli):
    document = cli("status", SAMPLE, "--json").json
    assert (document["schema"], document["running"], document["bins"]) == (1, False, 64)
    assert [(p["name"], p["state"]) for p in document["paths"]] == [
        ("fibre", "up"),
        ("cable", "down"),
        ("dsl", "up"),
        ("lte", "standby"),
    ]


def test_the_table_fits_a_terminal_and_says_why(cli):
    outcome = cli("status", SAMPLE)
    assert "cable is down: no carrier." in outcome.out
    assert "from cable to fibre: cable is down (no carrier)" in outcome.out
    assert re.search(r"^fibre +up +4\+6 +83\.3% .* [mu]s$", outcome.out, re.MULTILINE)
    assert "not running" in outcome.err


def test_watching_prints_until_interrupted(cli, monkeypatch):
    pauses = iter([None, KeyboardInterrupt])

    def sleep(_):
        if interruption := next(pauses):
            raise interruption

    monkeypatch.setattr(time, "sleep", sleep)
    outcome = cli("status", SAMPLE, "--watch", "--json")
    assert outcome.status == 0
    assert [json.loads(line)["mode"] for line in outcome.out.splitlines()] == ["nat", "nat"]


def test_protocols_without_ports_share_their_addresses_bin(cli):
    flows = ("esp 10.0.0.1 192.0.2.9", "47 10.0.0.1 > 192.0.2.9", "ICMP 10.0.0.1:1 192.0.2.9:2")
    assert (
        len({cli("status", SAMPLE, "--flow", f, "--json").json["flow"]["bin"] for f in flows}) == 1
    )


@pytest.mark.parametrize(
    ("flow", "complaint"),
    [
        ("", "cannot read the flow"),
        ("tpc 10.0.0.1:1 10.0.0.2:2", "Did you mean tcp"),
        ("tcp 10.0.0.1 10.0.0.2:2", "has no port"),
        ("tcp 10.0.0.1:70000 10.0.0.2:2", "port is 70000"),
        ("udp [::1]:1 10.0.0.2:2", "mix IPv4 and IPv6"),
        ("999 10.0.0.1 10.0.0.2", "protocol is 999"),
    ],
)
def test_bad_flows(cli, flow, complaint):
    outcome = cli("status", SAMPLE, "--flow", flow)
    assert outcome.status == 2
    assert complaint in outcome.err


@pytest.mark.parametrize(
    ("text", "complaint"),
    [(None, "no balancer"), ("[", "not flowsplit's"), ('{"version": 2}', "has version 2")],
)
def test_bad_states(cli, tmp_path, text, complaint):
    if text:
        (tmp_path / "state.json").write_text(text)
    outcome = cli("status", tmp_path / "state.json")
    assert outcome.status == 2
    assert complaint in outcome.err


def test_a_state_whose_bins_have_no_path_is_refused(cli, tmp_path):
    (file := tmp_path / "state.json").write_text(
        SAMPLE.read_text().replace('"table":[0', '"table":[4')
    )
    assert "not flowsplit's state" in cli("status", file).err


@pytest.mark.parametrize("name", ["<script>", "[red]", "=1+1", '"; flush ruleset', "\x1b[2J"])
def test_a_paths_name_stays_text(cli, tmp_path, name):
    (file := tmp_path / "state.json").write_text(
        SAMPLE.read_text().replace("cable", json.dumps(name)[1:-1])
    )
    shown = name.replace("\x1b", "\\x1b")
    assert f"{shown} is down: no carrier." in cli("status", file).out
    assert cli("status", file, "--json").json["paths"][1]["name"] == name


def test_metrics_keep_to_the_text_format_whatever_a_path_is_called(tmp_path):
    (file := tmp_path / "state.json").write_text(SAMPLE.read_text().replace("lte", r"a\"\\\nb"))
    text = exposition(read_state(file))
    label = r'\w+="(?:[^"\\\n]|\\["\\n])*"'
    line = rf"# (HELP|TYPE) \w+ .+|flowsplit_\w+(\{{{label}(,{label})*\}})? [-+.e\d]+"
    assert all(re.fullmatch(line, row) for row in text.splitlines())
    assert 'flowsplit_path_up{path="cable",ip_version="4"} 0\n' in text
    assert r'flowsplit_path_bins{path="a\"\\\nb"} 0' in text
