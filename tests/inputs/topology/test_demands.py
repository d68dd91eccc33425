import numpy as np
import pytest

from flowsplit.core.errors import InputError
from flowsplit.inputs.topology.demands import make_demands
from tests.inputs.topology.test_reader import SNDLIB
from tests.network.builders import network

LINE = network(("AB", 1e6), ("BC", 3e6))
EXPECTED = [[[0, 0, 5e6], [1.5e6, 0, 0], [0, 0, 0]]]


@pytest.fixture
def read(tmp_path):
    def from_text(text):
        (tmp_path / "d.txt").write_text(text)
        return make_demands(tmp_path / "d.txt", LINE)

    return from_text


@pytest.mark.parametrize(
    "text",
    [
        "source,target,demand\nA,C,2M\nB,A,1.5M\nA,C,3e6\n",
        "Busy hour\nTo;From;Traffic (Mbit/s)\nc;a;5\nA;B;1,5\n",
        ",A,B,C\nA,,,5M\nB,1.5M,0,0\nC,0,0,0\n",
        "A,B,C\nA,0,0,5M\nB,1.5M,0,0\n",
        "source/target,C,A\nA,5M,\nB,,1.5M\n",
        "Traffic\n\nMbit/s;A;B;C;Total\nB;1,5;;;1,5\nA;-;;5;5\nTotal;1,5;0;5;6,5\n",
        "DEMANDS 2\nlabel src dest bw\nd0 0 2 5000\nd1 1 0 1500\n",
        SNDLIB.replace("UNLIMITED", "UNLIMITED\n  D2 ( B A ) 1 1.5 UNLIMITED"),
    ],
)
def test_every_form_gives_the_same_matrix(read, text):
    assert read(text).matrices.tolist() == EXPECTED


def test_a_time_series_in_any_order(read):
    found = read("time,src,dst,rate\n2026-01-01 00:15,A,B,2M\n2026-01-01 00:00,A,B,1M\n")
    assert (found.times, found.matrices[:, 0, 1].tolist()) == ((0, 900), [1e6, 2e6])


def test_a_directory_is_a_series_in_natural_order(tmp_path):
    for number in (10, 9):
        (tmp_path / f"m{number}.csv").write_text(f"from,to,rate\nA,B,{number}M\n")
    found = make_demands(tmp_path, LINE)
    assert (found.times, found.matrices[:, 0, 1].tolist()) == ((0, 300), [9e6, 10e6])


def test_what_is_left_out_or_doubtful_is_stated(read):
    notes = " ".join(read("from,to,rate\nA,A,7\nA,B,5\n").assumptions)
    assert "to themselves" in notes and "check the file's units" in notes


def test_models():
    def matrix(model):
        return make_demands(model, LINE).matrices[0]

    users, apart = np.array([1, 4, 3]) / 8, 1 - np.eye(3)
    np.testing.assert_allclose(matrix("uniform"), apart)
    np.testing.assert_allclose(matrix(None), np.outer(users, users) * apart)
    np.testing.assert_allclose(matrix("hotspot:node=A,share=1"), np.outer([1, 0, 0], users) * apart)
    np.testing.assert_allclose(
        2 * matrix("hotspot:a"), matrix("gravity") + matrix("hotspot:node=A,share=1")
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("source,target,demand\nA,Z,1M\n", "d.txt, line 2: unknown node 'Z'"),
        ("source,target,demand\nA,B,-1\n", "line 2"),
        ("source,target,demand\nA,B,1e30\n", "line 2"),
        ("source,target,amount\nA,B,1\n", "no demand column"),
        ("time,source,target,demand\n5,A,B,1\n,A,C,1\n", "line 3: the row has no time"),
        (",A,B\nA,1,2\nA,3,4\n", "line 3: 'A' is named twice"),
        (",A,B\nA,1,2,3\n", "more cells"),
        (",A,B,Z\nA,1,2,3\n", "unknown node 'Z'"),
        ("1,2\n3,4\n", "neither a list"),
        ("DEMANDS 1\nd0 0 3 1\n", "numbered 0 to 2"),
    ],
)
def test_bad_demands_are_refused_with_the_cause(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    "source",
    [
        "hotspot",
        "hotspot:Z",
        "hotspot:node=A,share=2",
        "gravty",
        np.ones((2, 2)),
        np.full((3, 3), np.nan),
    ],
)
def test_bad_models_and_matrices_are_refused(source):
    with pytest.raises(InputError):
        make_demands(source, LINE)


def test_unknown_cells_are_zero_and_counted_except_on_the_diagonal(read):
    demands = read(",A,B,C\nA,n/a,n/a,5M\nB,1.5M,n/a,-\n")
    assert demands.matrices.tolist() == EXPECTED
    assert demands.assumptions == ("Took 1 cell without a value, such as n/a, to be 0.",)


def test_a_list_without_rows_has_no_demand(read):
    demands = read("time,source,target,demand\n")
    assert demands.times == (0.0,) and not demands.matrices.any()


def test_too_many_snapshots_are_refused(read):
    with pytest.raises(InputError, match="10,001 snapshots"):
        read("time,from,to,rate\n" + "".join(f"{time},A,B,1M\n" for time in range(10_001)))
