import csv
import itertools
import re
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"
BACKBONE = (EXAMPLES / "backbone.csv", "--demands", EXAMPLES / "backbone-demands.csv")


def test_json_has_the_promised_fields(cli):
    document = cli("network", *BACKBONE, "--scheme", "shortest", "--scheme", "rr", "--json").json
    assert document["schema"] == 1
    assert [scheme["name"] for scheme in document["schemes"]] == ["shortest", "rr"]
    first = document["schemes"][0]
    busiest = max(first["links"], key=lambda link: link["utilisation"])
    assert busiest == {
        "source": "Hamburg",
        "target": "Copenhagen",
        "capacity": 10e9,
        "load": pytest.approx(12.7e9),
        "utilisation": pytest.approx(1.27),
        "weight": 10,
    }
    assert first["max_utilisation"] == busiest["utilisation"]


def test_the_default_is_geant_with_its_credit(cli):
    out = cli("network", "--scheme", "ecmp").out
    assert "Topology Zoo" in out and "19 nodes" in out and "Assumed a total demand" in out
    assert max(map(len, out.splitlines())) <= 80


def test_the_report_draws_each_scheme_and_keeps_names_as_text(cli, browser, tmp_path):
    links = tmp_path / "links.csv"
    links.write_text("from,to\n<img src=x>,[b]\n[b],C\n[b],C\nC,<img src=x>\n")
    outcome = cli("network", links, "--failures", "none", "--report", tmp_path / "r.html")
    assert "[b]" in outcome.out and "10 Gbit/s for every link" in outcome.out
    document = browser(tmp_path / "r.html")
    assert "<img" not in document
    assert document.count('class="gtitle"') == 4 and "overloaded" in document


def test_dimension(cli, tmp_path):
    arguments = ("dimension", *BACKBONE, "--module", "1G=1", "--effort", "8")
    shortest, dmlb = cli(*arguments, "--json").json["schemes"]
    assert dmlb["cost"] <= shortest["cost"] and dmlb["verified"]
    assert max(link["capacity"] for link in shortest["links"]) == 15e9  # 12.7G at 90%
    assert "15x1G" in cli(*arguments, "--report", tmp_path / "r.html").out
    assert "The plans" in (tmp_path / "r.html").read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("network missing.gml", "no such file"),
        ("network --scheme ecpm", "Did you mean ecmp?"),
        ("network --scheme dmlb:threshold=0.5", "below the threshold"),
        ("network --scheme dmlb:bins=0", "scheme dmlb: bins is 0"),
        ("network --scheme optimal:limit=5", "variables"),
        ("network --demands hotspot:XX", "unknown node 'XX'"),
        ("network --total 0", "total demand"),
        ("network --capacity 0", "capacity"),
        ("network --total lots", "total: 'lots' is not a rate"),
        ("network --capacity fast", "capacity: 'fast' is not a rate"),
        ("network --weights length", "unknown choice of weights"),
        ("network --fail FR-PL", "no working link"),
        ("network --failures some", "auto, all, none"),
        ("network --users --line-rate 1T", "steps"),
        ("network --users --total 100T --scheme ecmp", "users"),
        ("network --commands frr", "Add --scheme weights"),
        ("network --scheme weights --commands ios", "bird"),
        ("network --scheme weights:changes=-1", "changes is -1"),
        ("network --area 0", "needs a link-state database"),
        ("dimension --scheme optimal", "cannot dimension"),
        ("dimension --utilisation 90", "0.01 to 1"),
        ("dimension --effort 0", "effort"),
    ],
)
def test_bad_input_gives_one_message(cli, arguments, message):
    outcome = cli(*arguments.split())
    assert (outcome.status, outcome.out) == (2, "")
    assert message in outcome.err


NAMES = ("<script>x</script>", "[red]", "=1+1", '"; flush ruleset')


@pytest.mark.parametrize("command", ["network", "dimension", "multihome"])
def test_odd_node_names_stay_text(cli, tmp_path, command):
    links, report = tmp_path / "links.csv", tmp_path / "r.html"
    with links.open("w", newline="") as stream:
        csv.writer(stream).writerows([("from", "to"), *itertools.pairwise(NAMES)])
    options = ("--topology", links) if command == "multihome" else (links, "--scheme", "ecmp")
    outcome = cli(command, *options, "--report", report)
    assert all(name in outcome.out for name in NAMES)
    # Plotly reads tags in labels and hover text, whether or not JSON has escaped them.
    page = report.read_text()
    assert "<script>x" not in page and r"\u003cscript\u003ex" not in page
    assert "&lt;script&gt;x" in page


def test_a_total_without_its_unit_is_asked_about(cli):
    status, _, err = cli("network", "--total", "40")
    assert status == 2
    assert "Did you mean 40M or 40G?" in err
    assert (
        cli("network", "--total", "40bit/s", "--scheme", "ecmp", "--failures", "none").status == 0
    )


OSPF = ("network", EXAMPLES / "ospf.txt", "--links", EXAMPLES / "ospf-links.csv")
QUICK = ("--scheme", "weights:changes=3,effort=0.05")


def test_from_a_dump_and_counters_to_costs(cli):
    document = cli(*OSPF, "--scheme", "ecmp", *QUICK, "--json").json
    given, tuned = document["schemes"]
    pairs = zip(given["links"], tuned["links"], strict=True)
    changed = {n for n, (old, new) in enumerate(pairs) if old["weight"] != new["weight"]}
    assert changed == {change["link"] for change in tuned["costs"]["changes"]}
    assert tuned["max_utilisation"] < given["max_utilisation"]
    assert given["links"][0]["source"] == "10.255.0.1"
    assert document["links"][0]["source_name"] == "core"
    assert document["input"]["load_fit"]["error"] < 0.01


@pytest.mark.parametrize(
    ("vendor", "line"),
    [
        ("frr", "interface {interface}\n ip ospf cost {cost}\n"),
        ("cisco", "interface {interface}\n ip ospf cost {cost}\n"),
        ("junos", "set protocols ospf area 0.0.0.0 interface {interface}.0 metric {cost}\n"),
        ("bird", 'interface "{interface}" {{ cost {cost}; }};\n'),
    ],
)
def test_commands_and_their_undoing(cli, vendor, line):
    document = cli(*OSPF, *QUICK, "--json").json
    do, undo = cli(*OSPF, *QUICK, "--commands", vendor).out.split("To undo them")
    for change in document["schemes"][0]["costs"]["changes"]:
        interface = document["links"][change["link"]]["interface"]
        assert line.format(interface=interface, cost=int(change["new"])) in do
        assert line.format(interface=interface, cost=int(change["old"])) in undo


def test_names_cannot_become_commands(cli, tmp_path):
    table = (EXAMPLES / "ospf-links.csv").read_text()
    odd = re.sub(r"(?m)^(\w+),eth\d", r'"\1?\nreload","eth0; reload"', table)
    (tmp_path / "links.csv").write_text(odd)
    arguments = (*OSPF[:3], tmp_path / "links.csv", *QUICK, "--commands", "cisco", "--json")
    lines = cli(*arguments).json["schemes"][0]["costs"]["commands"]
    assert any(
        line.startswith("interface <name of the interface with address 10.") for line in lines
    )
    assert all(line.startswith("!") for line in "\n".join(lines).split("\n") if "reload" in line)
    assert "?" not in "".join(lines)


def test_the_report_opens_with_the_changes_and_the_maps(cli, browser, tmp_path):
    cli(*OSPF, *QUICK, "--report", tmp_path / "r.html")
    document = browser(tmp_path / "r.html")
    assert re.findall("<h2>(.*)</h2>", document)[:2] == ["What to change", "Before and after"]
    assert document.count('class="gtitle"') == 2


def test_advice_on_guesses_says_so(cli):
    out = " ".join(cli("network", EXAMPLES / "ospf.txt", *QUICK).out.split())
    assert "the demands are a model and the capacity of 22 links is assumed" in out
