import numpy as np
import pytest

from flowsplit.papers.esb import scenarios as esb_scenarios
from flowsplit.papers.esb import study as esb
from flowsplit.papers.esb.scenarios import EsbScenario, draw_traffic, traffic_ratio


def test_there_are_432_scenarios():
    sizes = map(len, (esb_scenarios.TOPOLOGIES, esb_scenarios.SCENARIOS, esb_scenarios.SCHEDULERS))
    assert np.prod(list(sizes)) == 432


def test_the_traffic_ratio_of_a_worked_example():
    ratios = traffic_ratio(np.array([0, 5, 5, 45, 95, 100.0]))
    assert ratios * 250 == pytest.approx([10, 0, 0, 0, 45, 0, 0, 0, 0, 195])


def test_skewed_spreads_crowd_the_sources():
    def crowding(spread):
        scenario = EsbScenario(500, "cbr", spread, spread)
        streams, _ = draw_traffic(scenario, np.random.default_rng(0))
        assert len(streams.source) == 7 * 500
        return np.bincount(streams.source).std()

    assert 1.5 * crowding("uniform") < min(crowding("exponential"), crowding("pareto"))


def test_the_study_on_a_sample_of_its_scenarios(monkeypatch):
    monkeypatch.setattr(esb_scenarios, "SCENARIOS", esb_scenarios.SCENARIOS[::7])
    monkeypatch.setattr(esb, "run_all", lambda function, jobs, _: list(map(function, jobs)))
    findings = esb.run(True, 0, lambda done: None)
    figures = {figure.name: figure for figure in findings.figures}
    assert figures["fall in unused links, esb"].agrees
    assert figures["fall in unused links, rr"].agrees
    assert figures["total load, randtight, esb / shortest"].measured > 1.5
    for chart in findings.charts[1:]:
        assert [sum(series.y) for series in chart.series] == pytest.approx([1, 1, 1])
