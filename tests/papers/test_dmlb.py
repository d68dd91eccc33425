import math
from types import SimpleNamespace

import pytest

from flowsplit.papers.dmlb import study as dmlb


def losing(loss):
    return SimpleNamespace(run_loss=loss, overtaken=0)


def test_the_absorbed_demand_is_where_loss_passes_the_acceptable_level():
    def absorbed(*losses):
        return dmlb._absorbed(dict(zip((10, 20, 30), map(losing, losses), strict=True)))

    assert absorbed(0, 0, 0.004) == pytest.approx(22.5e9)
    assert math.isnan(absorbed(0, 0, 0)) and math.isnan(absorbed(0.1, 0.1, 0.1))


@pytest.mark.parametrize("knee", [12, 28.5, 41, 47, 70])
def test_a_quick_run_finds_the_same_demand_from_fewer_points(monkeypatch, knee):
    monkeypatch.setattr(dmlb, "_experience", lambda _, demand: losing(1e-3 * (demand / knee) ** 9))
    quick, whole = (dmlb._curve(dmlb._TcpJob("dmlb", 0, whole=whole)) for whole in (False, True))
    assert dmlb._absorbed(quick) == dmlb._absorbed(whole)
    assert len(quick) <= 6 < len(whole)


def test_the_study_at_a_few_of_its_points(monkeypatch):
    monkeypatch.setattr(dmlb, "_DEMANDS", (28, 43))
    monkeypatch.setattr(dmlb, "_DURATION", 300.0)
    monkeypatch.setattr(dmlb, "_EVEN_DEMANDS", (2, 8))
    monkeypatch.setattr(dmlb, "_HOT_SPOTS", ("IT",))
    monkeypatch.setattr(dmlb, "run_all", lambda function, jobs, _: list(map(function, jobs)))
    findings = dmlb.run(True, 0, print)
    figures = {figure.name: figure for figure in findings.figures}
    assert all(figure.agrees for figure in findings.figures if figure.unit == "claim")
    assert figures["absorbed by shortest paths"].role == "calibration"
    scored = [f.name for f in findings.figures if f.role == "scored" and f.unit != "claim"]
    assert scored == ["gain", "even users: absorbed by shortest paths"]
    assert figures["gain"].measured < figures["gain, 10 bins a step"].measured
    assert figures["IT: carried by the optimum"].measured == pytest.approx(40.9e9, rel=2e-3)
    assert findings.charts[0].title.startswith("Fig. 2")
