"""Timing shared by the benchmarks. Run them one at a time on an otherwise idle machine."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

FLOWSPLIT = (sys.executable, "-m", "flowsplit")
SMALL = "--small" in sys.argv  # a quick check that the benchmark runs


class Cost(NamedTuple):
    seconds: float
    megabytes: float  # peak resident memory
    output: str
    processor_seconds: float  # on all cores together


def run(*command, repeats=1):
    """The cost of the fastest of `repeats` runs of a whole process."""
    return min(_run_once([str(word) for word in command]) for _ in range(repeats))


def race(*commands, rounds):
    """The cost of each command's fastest run. They take turns, since a machine's speed drifts."""
    runs = [[run(*command) for command in commands] for _ in range(rounds)]
    return [min(costs) for costs in zip(*runs, strict=True)]


def _run_once(command):
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        start = time.perf_counter()
        process = subprocess.Popen(command, stdout=output, stderr=errors)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        process.returncode = os.waitstatus_to_exitcode(status)
        output.seek(0)
        errors.seek(0)
        if process.returncode:
            raise SystemExit(f"{' '.join(command)} failed:\n{errors.read()}")
        busy = usage.ru_utime + usage.ru_stime
        return Cost(seconds, usage.ru_maxrss / 1024, output.read(), busy)


def timed(function, repeats=1):
    """The fewest seconds that `function` took, and its result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return min(times), result


def sample(name):
    """A file or folder of the public sample data in $FLOWSPLIT_SAMPLES; None if it is not there."""
    folder = os.environ.get("FLOWSPLIT_SAMPLES")
    return Path(folder, name) if folder and Path(folder, name).exists() else None


def chosen(*parts, unless_named=()):
    """The functions that the command line names, or else all of the `parts`."""
    by_name = {part.__name__: part for part in (*parts, *unless_named)}
    names = [word for word in sys.argv[1:] if not word.startswith(("--small", "--seeds="))]
    if not by_name.keys() >= set(names):
        raise SystemExit(sys.modules["__main__"].__doc__)
    return [by_name[name] for name in names] or parts


def show(name, value):
    print(f"{name:<64} {value}", flush=True)
