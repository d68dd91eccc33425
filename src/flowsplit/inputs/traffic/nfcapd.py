"""nfcapd's own files, whose layout changes from release to release: nfdump reads them for us."""

import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import BinaryIO, cast

from flowsplit.core.errors import InputError
from flowsplit.inputs.text import Input

# Each header with nfdump's name for it. Not %tsr and %ter for the times: nfdump 1.7.1 prints the
# wrong milliseconds in the latter.
_COLUMNS = {name: name for name in "ts te sa da sp dp pr ipkt ibyt opkt obyt fwd ra tr".split()}  # noqa: SIM905
_FIREWALL_COLUMNS = {"event": "evt", "t_event": "msec"}  # which not every build of nfdump has


@cache
def columns() -> dict[str, str]:
    """The columns that this nfdump can print."""
    version = subprocess.run(["nfdump", "-V"], stdin=subprocess.DEVNULL, capture_output=True)
    has_events = re.search(rb"NSEL|\b1\.(7\.[4-9]|7\.\d\d|[89])", version.stdout + version.stderr)
    return _COLUMNS | _FIREWALL_COLUMNS if has_events else _COLUMNS


def can_dump(source: Input) -> bool:
    return source.is_plain_file and bool(shutil.which("nfdump"))


@contextmanager
def dumped(name: str, warnings: list[str]) -> Iterator[Input]:
    """The records of the file as a table without a header. It has these `columns`."""
    form = "fmt:" + ",".join(f"%{name}" for name in columns().values())
    command = ["nfdump", "-r", str(Path(name).resolve()), "-q", "-N", "-6", "-o", form]
    with (
        tempfile.TemporaryFile() as errors,
        subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=errors,
            env=os.environ | {"TZ": "UTC"},
        ) as nfdump,
    ):
        try:
            yield Input(cast(BinaryIO, nfdump.stdout), name, owned=False)
        except BaseException:
            nfdump.kill()
            raise
        status = nfdump.wait()
        errors.seek(0)
        said = errors.read(200).decode(errors="replace").strip().partition("\n")[0]
    if status:
        cause = f"nfdump could not read it ({said or f'exit status {status}'})"
        raise InputError(cause, file=name, fix="Use an nfdump as new as the nfcapd that wrote it.")
    if said:
        warnings.append(f"{name}: records may be missing, as nfdump says: {said}")
