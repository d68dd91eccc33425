import fcntl
import gc
import json
import os
import shutil
import subprocess
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import pytest
from hypothesis import HealthCheck, settings

from flowsplit.cli.main import main

# No deadlines: the first example of a property may wait for the compiler.
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=50,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")

# The workers already fill the cores, so BLAS's threads would only spin. Children inherit this.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Slow files with few tests. By xdist's own order they would start last, and run on alone.
SLOW_FILES = ("tests/papers/", "tests/lab/test_backbone.py", "tests/network/weights/test_frr.py")


def pytest_configure(config):
    config.option.loadscopereorder = False  # the order is set below
    gc.set_threshold(50_000)  # as in the command itself: collections slow imports and Numba down


def pytest_collection_modifyitems(items):
    """Run the slow files first, and then those with the most tests."""
    counts = Counter(item.path for item in items)
    items.sort(
        key=lambda item: (not item.nodeid.startswith(SLOW_FILES), -counts[item.path], item.path)
    )
    gc.freeze()  # all that has been imported stays, so no collection need look at it again


@pytest.fixture(scope="session", autouse=True)
def compile_each_kernel_once(tmp_path_factory):
    """While one worker compiles a kernel, the others wait and then find it in Numba's cache."""
    if "PYTEST_XDIST_WORKER" not in os.environ:
        yield
        return
    from numba.core.compiler_lock import global_compiler_lock
    from numba.core.dispatcher import Dispatcher

    shared = tmp_path_factory.getbasetemp().parent
    compile_now = Dispatcher.compile

    def compile_in_turn(dispatcher, signature):
        if dispatcher.stats.cache_path is None:  # no other worker could use the result
            return compile_now(dispatcher, signature)
        function = dispatcher.py_func
        name = f"{function.__module__}.{function.__name__}.lock"
        # A kernel's lock is taken before those of the kernels that it calls, so none can deadlock.
        with global_compiler_lock, (shared / name).open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            return compile_now(dispatcher, signature)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Dispatcher, "compile", compile_in_turn)
        yield


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def cli(capsys, monkeypatch):
    """Runs `flowsplit ARGUMENTS` in this process, on a terminal of 80 columns."""
    monkeypatch.setenv("COLUMNS", "80")

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Outcome(stop.value.code or 0, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def samples():
    """Public sample files, which are kept outside the repository: see docs/architecture.md."""
    folder = os.environ.get("FLOWSPLIT_SAMPLES")
    if not folder:
        pytest.skip("FLOWSPLIT_SAMPLES does not name a folder of public sample data")
    if not Path(folder).is_dir():
        pytest.fail(f"FLOWSPLIT_SAMPLES names {folder}, which is not a folder")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def tool():
    """Finds a program. Without it the test is skipped, except in CI, which installs them all."""

    def find(name):
        found = shutil.which(name) or shutil.which(name, path="/usr/sbin:/sbin")
        if not found:
            (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
        return found

    return find


@pytest.fixture
def browser(tool, tmp_path):
    """Opens an HTML file in Chromium; returns the document once its scripts have run."""

    def render(path):
        command = [
            tool("chromium"),
            *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
            *("--disable-background-networking", "--disable-component-update"),
            *("--host-resolver-rules=MAP * ~NOTFOUND", "--enable-logging=stderr"),
            *(["--no-sandbox"] if os.geteuid() == 0 else []),
            f"--user-data-dir={tmp_path / 'profile'}",
            "--dump-dom",
            Path(path).as_uri(),
        ]
        done = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True)
        # Script errors, and any request that the page's security policy had to block, land here.
        assert [line for line in done.stderr.splitlines() if ":CONSOLE" in line] == []
        return done.stdout.partition("<body>")[2].partition("<script>")[0]

    return render
