from flowsplit import route_network
from flowsplit.inputs.topology.generators import random_topology
from flowsplit.report.network import page
from flowsplit.report.page import Drawing, Table
from tests.network.builders import demand, network


def test_exactly_the_overloaded_links_are_coloured():
    result = route_network(total="90G", schemes=["shortest", "ecmp"], failures=1)
    tables = [section for section in page(result).sections if isinstance(section, Table)]
    for table in tables:
        over = {
            (number, column)
            for number, row in enumerate(table.rows)
            for column, cell in enumerate(row)
            if cell.endswith("%") and cell[0].isdigit() and float(cell[:-1].replace(",", "")) > 100
        }
        assert set(table.alarms) == over
    assert tables[0].alarms


def tables(topology, **rates):
    result = route_network(topology, demands=demand(topology, **rates), schemes="ecmp")
    return {part.title: part for part in page(result).sections if isinstance(part, Table)}


def test_parallel_links_have_labels_of_their_own():
    rows = tables(network("AB", "AB", "BC"), AC=1e8)["Busiest links"].rows
    assert {"A > B (#1)", "A > B (#2)", "B > C"} <= {row[0] for row in rows}


def test_no_failure_is_named_if_none_is_worse():
    assert tables(network("AB", "BC", "CA"), AB=1e8)["Worst single failure"].rows == [
        ("ecmp", "none raises it", "10.0%")
    ]
    assert tables(network("AB", "AB"), AB=1e8)["Worst single failure"].rows[0][1] == "A-B (#1)"


def test_a_large_network_gets_a_close_up_with_names():
    topology = random_topology(60, 120)
    result = route_network(topology, schemes="weights:changes=3,effort=0.002", failures="none")
    close_up, whole = (part for part in page(result).sections if isinstance(part, Drawing))
    names = {name for trace in close_up.figures()[1].data for name in trace.text or ()}
    changed = {change.source for change in result.schemes[0].costs.changes}
    assert changed and changed <= names and len(names) < 20
    assert len(whole.figures()) == 2
