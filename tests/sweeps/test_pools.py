"""Real processes, real signals, and a real Dask cluster on the loopback interface."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import psutil
import pytest

from flowsplit.core.errors import InputError
from flowsplit.sweeps import pools
from flowsplit.sweeps.runner import sweep
from tests.sweeps.toy import logged

ROOT = Path(__file__).parents[2]
GRID = {"grid": "level = [1, 2, 3, 4]", "settings": "noise = 0.2", "replications": "max = 25"}


@contextmanager
def process(*arguments, **options):
    # A shell that starts the tests in the background has them ignore Ctrl-C, and children too.
    command = ["env", "--default-signal=INT", sys.executable, "-m", *map(str, arguments)]
    with subprocess.Popen(command, cwd=ROOT, text=True, start_new_session=True, **options) as child:
        try:
            yield child
        finally:
            child.kill()


def sweeping(path, *options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return process("tests.sweeps.toy", "sweep", path, "--json", *options, **pipes)


def until(condition):
    deadline = time.monotonic() + 120
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return value


def waiting(folder):
    """The processes that are held in the middle of a run."""
    return [pid for pid, level, _ in logged(folder) if level > 2]


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def numbers(document):
    return document["cells"], document["measurements"]


@pytest.fixture
def expected(scenario, tmp_path):
    """The numbers of a plain run. Afterwards, runs above level 2 wait until `closed` is removed."""
    result = sweep(scenario(**GRID), jobs=1, store=tmp_path / "reference")
    assert len({len(cell.seeds) for cell in result.cells}) > 2
    (tmp_path / "log").unlink()
    (tmp_path / "closed").touch()
    yield numbers(result.to_dict())
    (tmp_path / "closed").unlink(missing_ok=True)


@pytest.mark.parametrize("how", ["Ctrl-C", "kill -9", "a worker dies"])
def test_finished_runs_survive_and_no_worker_does(tmp_path, expected, how):
    with sweeping(tmp_path / "s.toml", "--jobs", 2) as child:
        until(lambda: len(waiting(tmp_path)) == 2)
        workers = waiting(tmp_path)
        if how == "Ctrl-C":
            os.killpg(child.pid, signal.SIGINT)
        else:
            os.kill(child.pid if how == "kill -9" else workers[0], signal.SIGKILL)
        _, errors = child.communicate(timeout=60)
    assert "Traceback" not in errors
    assert {"Ctrl-C": "to go on from", "kill -9": "", "a worker dies": "fewer --jobs"}[
        how
    ] in errors
    until(lambda: all(map(has_ended, workers)))
    finished = [run[1:] for run in logged(tmp_path) if run[1] <= 2]
    (tmp_path / "closed").unlink()
    (tmp_path / "log").unlink()
    result = sweep(tmp_path / "s.toml", jobs=2 if how == "kill -9" else 1)
    assert numbers(result.to_dict()) == expected
    assert result.reused == len(finished) > 5
    assert not set(finished) & {run[1:] for run in logged(tmp_path)}


@contextmanager
def cluster(folder, workers):
    quiet = {"stderr": subprocess.DEVNULL, "env": os.environ | {"PYTHONPATH": str(ROOT)}}
    local = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    note = folder / "scheduler.json"
    with ExitStack() as stack:
        options = (*local, "--port", 0, "--scheduler-file", note)
        scheduler = stack.enter_context(process("dask", "scheduler", *options, **quiet))
        address = json.loads(until(lambda: note.exists() and note.read_text()))["address"]
        options = (*local, "--no-nanny", "--nthreads", 1, "--local-directory", folder)
        started = [
            stack.enter_context(process("dask", "worker", address, *options, **quiet))
            for _ in range(workers)
        ]
        yield address, scheduler, [worker.pid for worker in started]


def test_a_cluster_gives_the_same_numbers_though_a_worker_is_killed(tmp_path, expected):
    path = tmp_path / "s.toml"
    with cluster(tmp_path, workers=2) as (address, scheduler, workers):
        with sweeping(path, "--scheduler", address) as child:
            until(lambda: set(waiting(tmp_path)) == set(workers))
            os.kill(workers[0], signal.SIGKILL)
            (tmp_path / "closed").unlink()
            output, errors = child.communicate(timeout=120)
        assert child.returncode == 0 and "Traceback" not in errors, errors
        assert numbers(json.loads(output)) == expected
        lost = next(run[1:] for run in logged(tmp_path) if run[0] == workers[0] and run[1] > 2)
        assert (workers[1], *lost) in logged(tmp_path)

        (tmp_path / "log").unlink()
        (tmp_path / "closed").touch()
        with sweeping(path, "--scheduler", address, "--store", tmp_path / "other") as child:
            until(lambda: waiting(tmp_path))
            scheduler.kill()
            _, errors = child.communicate(timeout=120)
        assert child.returncode == 2
        assert "has gone" in errors and "Traceback" not in errors


def test_a_scheduler_that_does_not_answer_is_named(scenario, monkeypatch):
    monkeypatch.setattr(pools, "_CONNECT_SECONDS", 0.5)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        for address in (f"tcp://127.0.0.1:{deaf.getsockname()[1]}", "nonsense://"):
            with pytest.raises(InputError, match="no Dask scheduler answers"):
                sweep(scenario(), scheduler=address)
