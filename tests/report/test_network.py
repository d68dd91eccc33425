from flowsplit import route_network
from flowsplit.report.network import page
from flowsplit.report.page import Table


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
