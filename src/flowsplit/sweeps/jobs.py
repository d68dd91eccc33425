"""One run of an engine: what determines it, and how a worker carries it out."""

import contextlib
import hashlib
import json
import os
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

from flowsplit.core.errors import InputError
from flowsplit.core.limits import MAX_SEED
from flowsplit.core.results import no_progress
from flowsplit.core.specs import listed, split_spec
from flowsplit.sweeps.engines import ENGINES, find_engine


class Replication(NamedTuple):
    """What one replication gave."""

    rows: list[dict[str, Any]]
    warnings: list[str]


@dataclass(frozen=True)
class Job:
    """A cell's call, but for the seed."""

    key: str  # a digest of everything else that determines its results
    reference: str
    arguments: Mapping[str, Any]  # with files by their full names
    files: Mapping[str, str]  # digests by full name
    folder: str  # the scenario's, where the user's own policies may be
    version: str

    @property
    def is_random(self) -> bool:
        return "seed" in find_engine(self.reference).parameters

    def seed(self, replication: int) -> int:
        """The cell's seed, then the next ones. A run of several trials uses a seed for each."""
        first = self.arguments.get("seed", 0)
        stride = self.arguments.get("trials", 1)
        return int(first + replication * stride) % (MAX_SEED + 1) if replication else int(first)


def make_job(engine_name: str, arguments: Mapping[str, Any], folder: Path) -> Job:
    """A cell's job. Files count by name and content, so a moved scenario keeps its results."""
    reference = ENGINES[engine_name]
    engine = find_engine(reference)
    inputs = _Inputs(folder)
    resolved = dict(arguments)
    identity = dict(arguments)
    for keyword in filter(engine.takes_file, arguments):
        resolved[keyword], identity[keyword] = inputs.resolve(keyword, arguments[keyword])
    identity.pop("seed", None)
    modules = inputs.identify(_policy_modules(arguments.get("policies", ()), folder))
    # The order within a value matters, as in a table of paths; that of the keywords does not.
    text = json.dumps([_version(), engine_name, sorted(identity.items()), modules])
    key = hashlib.sha256(text.encode()).hexdigest()[:32]
    return Job(key, reference, resolved, inputs.digests, str(folder), _version())


class _Inputs:
    """The files that a job reads."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.digests: dict[str, str] = {}

    def resolve(self, keyword: str, value: Any) -> tuple[Any, Any]:
        """The value for the engine, and for the key. A word such as `gravity` stays as it is."""
        if isinstance(value, list):
            pairs = [self.resolve(keyword, item) for item in value]
            return [given for given, _ in pairs], [identity for _, identity in pairs]
        if not isinstance(value, str) or not value:
            return value, value
        if "\0" in value:
            raise InputError(f"{keyword} is {value!r}", fix="Remove the null character.")
        path = self._folder / value
        exists = os.access(path, os.F_OK)
        if exists and (path.is_file() or path.is_dir()):
            return str(path), self.identify(_with_companion(path))
        if exists or value == "-" or os.access(value, os.F_OK):
            fix = "Name a file, relative to the scenario: every run reads it anew."
            raise InputError(f"{keyword} is {value!r}, which is no file in {self._folder}", fix=fix)
        return value, value

    def identify(self, paths: list[Path]) -> list[tuple[str, str]]:
        self.digests |= {str(path): _digest(path) for path in paths}
        return [(path.name, self.digests[str(path)]) for path in paths]


class _Accepted(Exception):
    """The engine has started work, so it has no objection to its arguments."""


def _stop_at_first_progress(done: float) -> None:
    raise _Accepted


def execute(job: Job, seed: int, check_only: bool) -> Replication | InputError | None:
    """Run a job on a worker. Returns None if it was only checked, and is fine.

    A refusal is returned, not raised, to keep it out of a cluster's logs of failures.
    """
    progress = _stop_at_first_progress if check_only else no_progress
    try:
        _check_same_inputs(job)
        _search_for_modules(job.folder)
        arguments = {**job.arguments, **({"seed": seed} if job.is_random else {})}
        result = find_engine(job.reference).function(**arguments, progress=progress)
    except InputError as error:
        return error.at()
    except _Accepted:
        return None
    return Replication(result.to_rows(), list(getattr(result, "warnings", ())))


def _check_same_inputs(job: Job) -> None:
    if job.version != _version():
        cause = f"a worker has flowsplit {_version()}, not {job.version}"
        raise InputError(cause, fix="Install the same version everywhere.")
    for name, digest in job.files.items():
        if not Path(name).exists() or _digest(Path(name)) != digest:
            fix = "Every worker needs the same file under the same name. Then run the sweep again."
            raise InputError(f"{name} has changed, or a worker lacks it", fix=fix)


def _with_companion(path: Path) -> list[Path]:
    """The file, and Rocketfuel's file of latencies if one lies beside it."""
    from flowsplit.inputs.topology.formats.rocketfuel import latencies_beside

    return [path, companion] if (companion := latencies_beside(path)) else [path]


def _policy_modules(policies: object, folder: Path) -> list[Path]:
    """The source files of policies that are given as `module:Class`."""
    _search_for_modules(str(folder))
    names = (split_spec(str(spec))[0] for spec in listed(policies))
    files = []
    for module in (name.partition(":")[0] for name in names if ":" in name):
        with contextlib.suppress(ImportError, ValueError):  # the engine will explain
            found = find_spec(module)
            files += [Path(found.origin)] if found and found.has_location and found.origin else []
    return files


def _search_for_modules(folder: str) -> None:
    """Let modules be found in `folder` and here: last, so that nothing installed is shadowed."""
    sys.path.extend(name for name in (folder, str(Path.cwd())) if name not in sys.path)


def _digest(path: Path) -> str:
    try:
        if path.is_dir():
            files = sorted(entry for entry in path.iterdir() if entry.is_file())
            return hashlib.sha256(repr([(p.name, _digest(p)) for p in files]).encode()).hexdigest()
        status = path.stat()
        return _content_digest(path, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    except OSError as error:
        cause = f"cannot read {path}: {error.strerror}"
        raise InputError(cause, fix="Check the file's access.") from None


@cache
def _content_digest(path: Path, *_: int) -> str:
    """A file's digest, remembered for as long as its size and times stay the same."""
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


@cache
def _version() -> str:
    return metadata.version("flowsplit")
