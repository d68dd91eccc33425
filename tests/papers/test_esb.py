import numpy as np
import pytest

from flowsplit.papers.esb import scenarios as esb_scenarios
from flowsplit.papers.esb import study as esb
from flowsplit.papers.esb.scenarios import EsbScenario, Variant, draw_traffic, traffic_ratio


def test_the_traffic_ratio_of_a_worked_example():
    ratios = traffic_ratio(np.array([0, 5, 5, 45, 95, 100.0]))
    assert ratios * 250 == pytest.approx([10, 0, 0, 0, 45, 0, 0, 0, 0, 195])


def test_skewed_spreads_crowd_the_sources():
    def crowding(spread):
        scenario = EsbScenario(500, "cbr", spread, spread)
        streams, _ = draw_traffic(scenario, Variant(), np.random.default_rng(0))
        assert len(streams.source) == 7 * 500
        return np.bincount(streams.source).std()

    assert 1.5 * crowding("uniform") < min(crowding("exponential"), crowding("pareto"))


def test_the_variants_keep_the_mean_rate_and_change_one_thing_each():
    def draw(**variant):
        scenario = EsbScenario(500, "cbr", "uniform", "uniform")
        streams, _ = draw_traffic(scenario, Variant(**variant), np.random.default_rng(0))
        assert streams.size.mean() == pytest.approx(1000, rel=0.05)
        return streams.size.std(), len(set(zip(streams.source, streams.host, strict=True)))

    spread, pairs = draw()
    assert spread == 0 and pairs > 3000
    assert draw(unequal_rates=True) == (pytest.approx(1000 * (np.e - 1) ** 0.5, rel=0.15), pairs)
    assert draw(repeated_peers=True) == (0, pytest.approx(500, abs=10))


def test_the_study_on_a_sample_of_its_scenarios(monkeypatch):
    monkeypatch.setattr(esb_scenarios, "SCENARIOS", esb_scenarios.SCENARIOS[::7])
    monkeypatch.setattr(esb, "run_all", lambda function, jobs, _: list(map(function, jobs)))
    findings = esb.run(True, 0, lambda done: None)
    figures = {figure.name: figure for figure in findings.figures}
    assert figures["fall in unused links, esb"].agrees
    assert figures["fall in unused links, rr"].agrees
    assert figures["fall in extremes, esb"].role == "scored"
    assert figures["as published: lead in loss, esb:transit=true"].measured > 0.005
    assert figures["total load, randtight, esb / shortest"].measured > 1.5
    assert figures["loss, powloose, esb"].measured > figures["loss, randtight, esb"].measured > 0
    for chart in findings.charts[1:]:
        assert [sum(series.y) for series in chart.series] == pytest.approx([1] * 4)
