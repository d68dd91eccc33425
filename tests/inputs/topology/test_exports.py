"""What monitoring systems export. In `exports/`, town > farm is at 98% and core > town at 95%."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

from flowsplit import InputError, route_network
from flowsplit.inputs.topology.reader import read_topology
from tests.inputs.isis.printouts import frr_text, packets
from tests.inputs.ospf.printouts import Wire

FILES = Path(__file__).parent / "exports"
TIES = FILES / "ties.csv"
WALKS = (FILES / "snmpwalk.txt").read_text()
EXPORTS = [
    ("librenms-ports.csv", "ties.csv"),
    ("librenms-addresses.json", "librenms-ports.json"),
    ("ties.csv", "zabbix-history.ndjson"),
    ("prometheus-range.json", "ties.csv"),
    ("snmpwalk.txt",),
]
TRUNK = "10.0.1.1"
TRUTH = {TRUNK: 0.95, "10.0.1.2": 0.095, "10.0.4.1": 0.98, "10.0.4.2": 0.1}


@pytest.fixture
def read(tmp_path):
    def read(*exports, dump=FILES / "spur.txt"):
        """Each export is a path, or a file's text."""
        paths = []
        for number, export in enumerate(exports):
            paths.append(export if isinstance(export, Path) else tmp_path / f"export{number}")
            if isinstance(export, str):
                paths[-1].write_text(export)
        return read_topology(dump, links=paths)

    return read


def series(topology, address=TRUNK):
    link = [interface.address for interface in topology.interfaces].index(address)
    return topology.measured.rates[:, link] / topology.capacity[link]


def assert_true_loads(topology):
    for interface in topology.interfaces:
        share = TRUTH.get(interface.address, 0)
        np.testing.assert_allclose(series(topology, interface.address), share, rtol=1e-3)
    assert topology.warnings == ()


def counts(values, column="ifHCOutOctets", speed="1G"):
    rows = (f"{TRUNK},{speed},{300 * poll},{value}\n" for poll, value in enumerate(values))
    return f"address,speed,time,{column}\n" + "".join(rows)


@pytest.mark.parametrize("names", EXPORTS, ids=str)
def test_every_export_gives_the_same_loads(read, names):
    topology = read(*(FILES / name for name in names))
    assert_true_loads(topology)
    assert {interface.name for interface in topology.interfaces} == {"eth1", "eth2", "eth3"}


def test_the_api_takes_one_path_or_several():
    for links in (str(FILES / "snmpwalk.txt"), [FILES / "prometheus-range.json", str(TIES)]):
        result = route_network(FILES / "spur.txt", links=links, schemes="ecmp", failures="none")
        assert result.schemes[0].max_utilisation == pytest.approx(0.98, rel=0.01)


@pytest.mark.parametrize(
    "name", ["librenms-ports.csv", "zabbix-history.ndjson", "prometheus-range.json"]
)
def test_ports_that_nothing_ties_to_links_ask_for_a_second_file(read, name):
    with pytest.raises(InputError, match="device, interface and address"):
        read(FILES / name)


def test_unmatched_ports_and_uncounted_links_are_listed(read):
    ties = re.sub(r".*10\.0\.4\..*\n", "", TIES.read_text())
    topology = read(FILES / "zabbix-history.ndjson", ties)
    assert "2 ports" in topology.warnings[0] and "eth3 is on none of town's" in topology.warnings[0]
    assert any("counts town > 10.255.0.4" in note for note in topology.assumptions)


def test_names_match_when_abbreviated_or_with_a_domain(read):
    ties = TIES.read_text().replace("eth", "GigabitEthernet 0/")
    export = (FILES / "librenms-ports.csv").read_text()
    export = re.sub(r"(?m)^(\d,\w+),eth", r"\1.example.net,Gi0/", export)
    assert_true_loads(read(export, ties))


def test_a_switch_on_a_routers_network_is_not_taken_for_that_router(read, tmp_path):
    dump = (FILES / "spur.txt").read_text().replace("10.0.2.0", "192.0.2.0", 1)
    (tmp_path / "dump").write_text(dump)
    answer = json.loads((FILES / "prometheus-range.json").read_text())
    results = answer["data"]["result"]
    idle = [[time, "0"] for time, _ in results[1]["values"]]
    results.insert(0, {"metric": results[1]["metric"] | {"instance": "192.0.2.2"}, "values": idle})
    topology = read(json.dumps(answer), TIES, dump=tmp_path / "dump")
    np.testing.assert_allclose(series(topology), 0.95)
    assert "192.0.2.2 is no router's" in topology.warnings[0]


def test_ones_own_capacity_overrides_the_ports_speed(read):
    for export in ("snmpwalk.txt", "librenms-ports.csv"):
        topology = read("device,port,speed\ncore,eth1,1900M\n", FILES / export, TIES)
        np.testing.assert_allclose(series(topology), 0.5, rtol=1e-3)


def test_isis_links_are_tied_by_their_subnets(read, tmp_path):
    parts = [Wire("core", "town"), Wire("core", "hill"), Wire("hill", "town"), Wire("town", "farm")]
    (tmp_path / "dump").write_text(frr_text(packets(parts)))
    topology = read(WALKS, dump=tmp_path / "dump")
    use = topology.measured.rates[0] / topology.capacity
    busy = {topology.link_label(link): use[link] for link in np.flatnonzero(use > 0.5)}
    assert busy == pytest.approx({"core > town": 0.95, "town > farm": 0.98})


def test_walks_by_number_and_in_several_files(read):
    numeric = WALKS
    for name, number in {
        "DISMAN-EVENT-MIB::sysUpTimeInstance": "1.3.0",
        "SNMPv2-MIB::sysName": "1.5",
        "IP-MIB::ipAdEntIfIndex": "4.20.1.2",
        "IF-MIB::ifName": "31.1.1.1.1",
        "IF-MIB::ifHCInOctets": "31.1.1.1.6",
        "IF-MIB::ifHCOutOctets": "31.1.1.1.10",
        "IF-MIB::ifHighSpeed": "31.1.1.1.15",
    }.items():
        numeric = numeric.replace(name, f"iso.3.6.1.2.1.{number}")
    assert_true_loads(read(re.sub(r"STRING: (\w+)", r'STRING: "\1"', numeric)))
    walks = [f"DISMAN{walk}" for walk in WALKS.split("DISMAN")[1:]]
    assert_true_loads(read(*walks))
    assert_true_loads(read(*(walks[n] + walks[n + 4] for n in range(4))))  # a file for each router
    with pytest.raises(InputError, match="two polls"):
        read(*walks[:4])
    with pytest.raises(InputError, match="no sysUpTime"):
        read(re.sub("DISMAN.*\n", "", WALKS))


def test_routers_that_have_one_name_are_told_apart(read):
    assert_true_loads(read(re.sub(r"(sysName.0 = STRING:) \w+", r"\1 MikroTik", WALKS)))
    devices = [{"device_id": n, "sysName": "MikroTik", "hostname": f"r{n}"} for n in range(1, 5)]
    topology = read(*(FILES / name for name in EXPORTS[1]), json.dumps({"devices": devices}))
    assert_true_loads(topology)
    assert topology.link_label(0) == "r1 > r2"


def test_a_router_that_restarts_between_walks_is_counted_by_its_neighbour(read):
    topology = read(WALKS.replace("(8670000)", "(9000)", 1))
    np.testing.assert_allclose(series(topology), 0.95)
    assert "began anew: core > town" in topology.warnings[0]


@pytest.mark.parametrize(
    ("column", "bits"), [("ifOutOctets", 32), ("ifHCOutOctets", 53), ("ifHCOutOctets", 64)]
)
def test_a_count_wraps(read, column, bits):
    octets = 80_000_000 * 300 // 8
    values = [(2**bits - 4 * 10**9 + poll * octets) % 2**bits for poll in range(5)]
    topology = read(counts(values, column, "100M"))
    np.testing.assert_allclose(series(topology), [0.8] * 4, rtol=1e-5)
    assert topology.warnings == ()


@pytest.mark.parametrize("column", ["ifOutOctets", "ifHCOutOctets"])
def test_a_count_that_is_cleared_invents_no_load(read, column):
    step = 10_000_000 * 300 // 8
    topology = read(counts([step, 2 * step, 3 * step, 1000, 1000 + step], column, "100M"))
    np.testing.assert_allclose(series(topology), [0.1] * 3)
    assert "began anew" in topology.warnings[0]


def test_short_counts_of_a_fast_link_are_warned_of(read):
    assert "ifHC" in read(counts([0, 1000], "ifOutOctets")).warnings[0]


def test_polls_that_are_spread_out_or_slower_make_whole_snapshots(read):
    rng = np.random.default_rng(1)
    rows = ["time,address,out"]
    for number, address in enumerate(f"10.0.{n}.{host}" for n in range(1, 5) for host in (1, 2)):
        period = 900 if number == 7 else 300
        times = np.arange(37 * number, 9000, period)
        rows += [f"{time + rng.uniform(0, 40):.1f},{address},{number + 1}M" for time in times]
    rates = read("\n".join(rows)).measured.rates
    assert 29 <= len(rates) <= 33
    assert (rates[1:-4] == rates[1]).all()


def test_a_missed_first_poll_does_not_shift_a_counter(read):
    rows = [f"{300 * poll + 9},10.0.1.2,{poll + 1}" for poll in range(4)]
    rows += [f"{300 * poll},{TRUNK},{poll + 1}" for poll in range(1, 4)]
    rates = read("\n".join(["time,address,out", *rows])).measured.rates
    np.testing.assert_array_equal(np.nansum(rates, axis=1), [1, 4, 6, 8])


def test_lists_without_a_time_are_polls_in_their_order(read):
    first = (FILES / "librenms-ports.csv").read_text()
    second = first.replace("905.99 MiBbps", "500 MBbps")
    for exports in ((first, second), (first + second,)):
        np.testing.assert_allclose(series(read(*exports, TIES)), [0.95, 0.5], rtol=1e-3)
    with pytest.raises(InputError, match=r"export1.*line 2.*'fast'"):
        read(first, first.replace("1 GB", "fast"), TIES)


def test_exports_that_were_reformatted(read):
    assert_true_loads(read((FILES / "librenms-ports.csv").read_text().replace(",", ", "), TIES))
    text = (FILES / "zabbix-history.ndjson").read_text().replace('"name":"core"', '"name":"Core 1"')
    records = [json.loads(line) for line in text.splitlines()]
    assert_true_loads(read(json.dumps(records, indent=2), TIES))


def test_zabbixs_api(read):
    exported = map(json.loads, (FILES / "zabbix-history.ndjson").read_text().splitlines())
    items = [
        {"itemid": str(record["itemid"]), "name": record["name"], "hosts": [record["host"]]}
        | {"lastclock": str(record["clock"]), "lastvalue": str(record["value"])}
        for record in exported
    ]
    answer = json.dumps({"jsonrpc": "2.0", "result": items, "id": 1})
    assert_true_loads(read(answer, TIES))
    history = [{"itemid": "50011", "clock": "1772481601", "value": "400000000", "ns": "0"}]
    np.testing.assert_allclose(series(read(json.dumps({"result": history}), answer, TIES)), 0.4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("address,speed\n", "no rows"),
        ((FILES / "prometheus-range.json").read_text().replace('"1000"', '"-5"'), "value -5"),
        ('{"status": "error", "error": "bad query"}', "bad query"),
        ('{"data": {"resultType": "matrix", "result": [{"metric": {}}]}}', "without rate"),
        ('{"data": {"resultType": "matrix", "result": [', "line 1.*cut short"),
        ('{"data": {"resultType": "matrix", "result": 7}}', "not an answer of Prometheus"),
        ('{"ports": [{"port_id": 1, "ifName": "eth1"}]}', "columns=port_id"),
        ('{"itemid": 1, "name": "CPU", "host": "a", "clock": 1, "value": 2}', "Bits sent"),
    ],
    ids=lambda value: value[:20],
)
def test_the_wrong_export_is_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)
