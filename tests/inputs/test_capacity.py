import numpy as np
import pytest

from flowsplit.core.errors import InputError
from flowsplit.inputs.capacity import STEP, read_trace
from flowsplit.packetsim.workload import parse_sizes


def read(tmp_path, text):
    (file := tmp_path / "trace").write_text(text)
    return read_trace(file)


def test_a_mahimahi_trace_repeats(tmp_path):
    assert read(tmp_path, "1\n").received.tolist() == [12e6]  # as in mahimahi's manual
    assert read(tmp_path, "10\n20\n100\n200\n").received.tolist() == [360e3, 120e3]


def test_a_tables_gaps_are_cut_out_and_bare_rates_are_megabits(tmp_path):
    trace = read(tmp_path, "time,download,upload\n0,8,1\n1,4,1\n2,4,1\n500,2,3\n")
    assert trace.received[::10] == pytest.approx([8e6, 4e6, 4e6, 2e6])
    assert (len(trace.sent), trace.sent[-1]) == (40, pytest.approx(3e6))


@pytest.mark.parametrize(
    "text", ["", "5\n3\n", "90000000\n", "time,rate\n0,5M\n", "time,rate\n0,0\n1,0\n"]
)
def test_what_is_no_trace_is_refused(tmp_path, text):
    with pytest.raises(InputError, match="trace"):
        read(tmp_path, text)


def test_a_real_trace_keeps_every_opportunity(samples):
    file = samples / "capacity" / "Verizon-LTE-short.down"
    passed = read_trace(file).received.sum() * STEP / 12_000
    assert passed == pytest.approx(len(file.read_text().split()), rel=0.001)


def test_the_mean_of_cut_log_normals_is_that_of_their_draws(tmp_path):
    (file := tmp_path / "m.json").write_text(
        '{"mix": [[3, "lognorm", [1, 0, 900]], [1, "lognorm", [2, 0, 1e6]]]}'
    )
    for sizes in map(parse_sizes, ("web", f"mixture:file={file},most=2MB")):
        assert sizes.draw(np.random.default_rng(0), 10**6).mean() == pytest.approx(
            sizes.mean, rel=0.01
        )
