import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import flowsplit
from flowsplit.core import jit
from flowsplit.core.hashes import FIELDS, Hasher
from flowsplit.core.jit import interpreted
from flowsplit.core.keys import random_keys
from flowsplit.policies.balancer import Balancer
from flowsplit.policies.registry import make_policy


def test_an_edit_to_a_callee_in_another_file_reaches_its_cached_callers(tmp_path):
    package = tmp_path / "flowsplit"
    shutil.copytree(Path(flowsplit.__file__).parent / "core", package / "core")
    (package / "__init__.py").touch()
    head = "from flowsplit.core.jit import kernel\n"
    (package / "middle.py").write_text("from flowsplit.inner import inner\n")
    (package / "outer.py").write_text(
        f"{head}from flowsplit.middle import inner\n@kernel\ndef outer():\n    return inner()\n"
    )

    def answer(number):
        (package / "inner.py").write_text(f"{head}@kernel\ndef inner():\n    return {number}\n")
        code = (
            "from flowsplit.outer import outer as o; print(o(), len(o._compiled.stats.cache_hits))"
        )
        environment = os.environ | {"PYTHONPATH": str(tmp_path)}
        return subprocess.check_output([sys.executable, "-Bc", code], env=environment).split()

    assert [answer(1), answer(1), answer(2)] == [[b"1", b"0"], [b"1", b"1"], [b"2", b"0"]]


@pytest.mark.parametrize("fields", FIELDS)
def test_interpreted_hashes_equal_compiled_ones(fields):
    rng = np.random.default_rng(0)
    keys = random_keys(40, rng)
    keys["version"][20:] = 6
    for half in ("src_high", "src_low", "dst_high", "dst_low"):
        keys[half][20:] = rng.integers(0, 1 << 64, 20, np.uint64)
    hasher = Hasher(fields=fields, seed=0xFFFFFFF0)
    with interpreted():
        plain = hasher.hashes(keys)
    assert plain.tolist() == hasher.hashes(keys).tolist()


@pytest.mark.parametrize("name", ["steady", "sbd+", "mbd-/rdbr", "greedy", "hybrid"])
def test_interpreted_policies_make_the_same_moves(name):
    def moves():
        rng = np.random.default_rng(1)
        balancer = Balancer(make_policy(name), np.array([1.0, 2, 3]), bins=128, interval=1)
        rates, made = np.zeros(128), []
        for time in range(1, 30):
            rates[rng.choice(128, 10)] = rng.lognormal(12, 1.5, 10) * (rng.random(10) < 0.5)
            made += balancer.step(time, rates, rates / 8000).tolist()
        return made

    with interpreted():
        plain = moves()
    assert plain == moves() != []


def test_cached_code_runs_without_the_compiler_or_scipys_algebra_being_imported():
    code = (
        "import sys, flowsplit; flowsplit.compare(model='poisson:seconds=20', policies='steady');"
        "print('scipy.linalg' in sys.modules, 'numba.np.polynomial.polynomial_core' in sys.modules)"
    )
    runs = [subprocess.check_output([sys.executable, "-c", code]).split() for _ in range(2)]
    assert (runs[0][0], runs[1]) == (b"False", [b"False", b"False"])


@pytest.mark.parametrize("store", [None, "has no private loader"])
def test_a_numba_that_is_arranged_otherwise_loads_in_its_usual_way(store):
    usual = SimpleNamespace(load_overload=lambda signature, context: "loaded")
    compiled = SimpleNamespace(_cache=usual) if store else SimpleNamespace()
    jit._load_lightly(compiled)
    assert usual.load_overload((), None) == "loaded"
