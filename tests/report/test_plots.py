import math

from flowsplit.core.charts import Axis, Chart, Series
from flowsplit.report.plots import plot


def chart(y_title, **heights):
    series = [Series(name, [0, 1], [math.nan, height]) for name, height in heights.items()]
    return Chart("", Axis("time (s)"), Axis(y_title), series)


def test_a_name_looks_the_same_in_every_chart_and_unlike_those_beside_it():
    many = {f"policy{n}": 1 for n in range(19)}
    charts = [chart("a", **many), chart("b", policy18=1, policy3=1), chart("c", policy9=1, x=1)]
    looks = [{t.name: (t.line.color, t.line.dash) for t in figure.data} for figure in plot(charts)]
    assert [len(set(look.values())) for look in looks] == [19, 2, 2]
    assert looks[1] == {name: looks[0][name] for name in ("policy18", "policy3")}
    assert looks[2]["policy9"] == looks[0]["policy9"]
    assert {dash for _, dash in looks[1].values()} == {"solid"}


def test_neighbours_with_the_same_axes_share_a_scale():
    figures = plot([chart("share", a=0.8), chart("share", a=0.5), chart("loss", a=0.01)])
    static, balanced, other = (f.layout.yaxis.autorangeoptions.include for f in figures)
    assert 0.8 < static == balanced < 0.9
    assert other is None


def test_points_are_named_beside_them_and_not_over_each_other():
    series = [Series("first", [1], [0.5]), Series("second", [1], [0.5]), Series("edge", [9], [1])]
    (figure,) = plot([Chart("", Axis("x"), Axis("y"), series, "points")])
    assert [(t.text, t.showlegend) for t in figure.data] == [((s.name,), False) for s in series]
    first, second, edge = (trace.textposition for trace in figure.data)
    assert first != second
    assert "left" in edge
