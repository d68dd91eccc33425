from flowsplit.service.prometheus import family


def test_a_metric_takes_its_kind_and_unit_from_its_name():
    assert family("moves_total", "Moves.", [({}, 3)]).splitlines() == [
        "# HELP moves_total Moves.",
        "# TYPE moves_total counter",
        "moves_total 3",
    ]
    assert family("sent_bytes_per_second", "Rate.", [({}, 8e6)]).splitlines()[1:] == [
        "# TYPE sent_bytes_per_second gauge",
        "sent_bytes_per_second 1000000",
    ]


def test_each_series_appears_once_with_its_labels_escaped_or_not_at_all():
    odd = {"path": 'a"b\\c\nd'}
    lines = family("up", "Up.", [(odd, 0), (odd, True), ({"path": "unknown"}, None)]).splitlines()
    assert lines[2:] == [r'up{path="a\"b\\c\nd"} 1']
