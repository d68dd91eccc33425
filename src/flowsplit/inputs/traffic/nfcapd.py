"""nfcapd's own files, whose layout changes from release to release: nfdump reads them for us."""

import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, cast

from flowsplit.core.errors import InputError
from flowsplit.inputs.text import Input

HEADERS = "ts te sa da sp dp pr ipkt ibyt opkt obyt".split()  # noqa: SIM905
# Not %tsr and %ter: nfdump 1.7.1 prints the wrong milliseconds in the latter.
_FORMAT = "fmt:%ts,%te,%sa,%da,%sp,%dp,%pr,%ipkt,%ibyt,%opkt,%obyt"


def can_dump(source: Input) -> bool:
    return source.is_plain_file and bool(shutil.which("nfdump"))


@contextmanager
def dumped(name: str, warnings: list[str]) -> Iterator[Input]:
    """The records of the file as a table without its `HEADERS`."""
    command = ["nfdump", "-r", str(Path(name).resolve()), "-q", "-N", "-6", "-o", _FORMAT]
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
