import pytest

from flowsplit import InputError
from flowsplit.inputs.topology.reader import read_topology
from flowsplit.network.scheme import CostChange
from flowsplit.network.weights.commands import VENDORS, script
from tests.inputs.isis.printouts import packets, xr_text
from tests.inputs.ospf.printouts import Wire, huawei_text

A, B = "10.255.0.1", "10.255.0.2"
OSPF = huawei_text([Wire(A, B)])
ISIS = xr_text(packets([Wire("oslo", "bergen")]))


@pytest.fixture
def commands(tmp_path):
    def commands(vendor, dump, interface="eth1", undo=False):
        (tmp_path / "dump").write_text(dump)
        (tmp_path / "links.csv").write_text(f"address,interface\n10.0.1.1,{interface}\n")
        topology = read_topology(tmp_path / "dump", links=tmp_path / "links.csv")
        link = [interface.address for interface in topology.interfaces].index("10.0.1.1")
        change = CostChange(*topology.ends(link), link, old=10, new=25, step=1, max_utilisation=0.5)
        return [line.strip() for line in script(vendor, topology, [change], undo=undo)]

    return commands


@pytest.mark.parametrize(
    ("vendor", "dump", "line"),
    [
        ("cisco", OSPF, "ip ospf cost 25"),
        ("cisco", ISIS, "isis metric 25 level-2"),
        ("iosxr", OSPF, "router ospf 1 area 0 interface eth1 cost 25"),
        (
            "iosxr",
            ISIS,
            "router isis core interface eth1 address-family ipv4 unicast metric 25 level 2",
        ),
        ("junos", OSPF, "set protocols ospf area 0.0.0.0 interface eth1.0 metric 25"),
        ("junos", ISIS, "set protocols isis interface eth1.0 level 2 metric 25"),
        ("huawei", OSPF, "ospf cost 25"),
        ("huawei", ISIS, "isis cost 25 level-2"),
        (
            "routeros",
            OSPF,
            "/routing ospf interface-template set "
            '[find where interfaces="eth1" or networks="10.0.1.0/30"] cost=25',
        ),
        (
            "routeros",
            ISIS,
            '/routing isis interface-template set [find where interfaces="eth1"] '
            "ptp.l2.metric=25 bcast.l2.metric=25",
        ),
        ("routeros6", OSPF, '/routing ospf interface set [find where interface="eth1"] cost=25'),
    ],
    ids=lambda value: {OSPF: "OSPF", ISIS: "IS-IS"}.get(value, value[:9]),
)
def test_each_vendors_command_and_its_undoing(commands, vendor, dump, line):
    assert line in commands(vendor, dump)
    assert line.replace("25", "10") in commands(vendor, dump, undo=True)


def test_a_metric_that_both_levels_have_is_set_in_both(commands):
    lines = commands("frr", ISIS + ISIS.replace("Level-2", "Level-1"))
    assert {"isis metric level-1 25", "isis metric level-2 25"} <= set(lines)


@pytest.mark.parametrize("vendor", VENDORS)
def test_an_odd_name_is_described_and_never_typed(commands, vendor):
    text = "\n".join(commands(vendor, OSPF, interface="e1]; /system reboot"))
    assert "reboot" not in text and "<name of the interface with address 10.0.1.1>" in text


def test_a_vendor_without_isis_is_refused(commands):
    with pytest.raises(InputError, match="bird has no IS-IS"):
        commands("bird", ISIS)
