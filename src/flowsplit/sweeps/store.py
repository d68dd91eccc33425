"""Finished runs, kept on disk as they arrive.

The file is JSON Lines: a header, then one run on each line. It is only ever appended to, so a
crash can cost no more than the line that was being written.
"""

import json
import os
from pathlib import Path

from flowsplit.core.errors import InputError
from flowsplit.core.output import check_writable, whole_file
from flowsplit.sweeps.jobs import Replication

FORMAT = "flowsplit sweep results"
VERSION = 1


class Store:
    """Runs by their job's key and their seed."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.runs: dict[tuple[str, int], Replication] = {}
        self.damaged = 0  # lines that could not be read
        self._ends_mid_line = False
        if path.exists():
            self._load()
        else:
            check_writable(path)

    def add(self, key: str, seed: int, run: Replication) -> None:
        if not self.path.exists():
            with whole_file(self.path) as header:
                header.write(json.dumps({"format": FORMAT, "version": VERSION}).encode() + b"\n")
        line = json.dumps({"key": key, "seed": seed, **run._asdict()})
        if self._ends_mid_line:
            line = "\n" + line
        try:
            with self.path.open("ab") as stream:
                stream.write(line.encode() + b"\n")  # at once, so that two sweeps can share it
                stream.flush()
                os.fsync(stream.fileno())
        except OSError as error:
            raise self._refusal(f"cannot write: {error.strerror}") from None
        self._ends_mid_line = False
        self.runs[key, seed] = run

    def _load(self) -> None:
        if not self.path.is_file():
            raise self._refusal("this is not a file")
        try:
            with self.path.open("rb") as stream:
                self._check_header(stream.readline(1000))
                for line in stream:
                    self._ends_mid_line = not line.endswith(b"\n")
                    self._take(line)
        except OSError as error:
            raise self._refusal(f"cannot read: {error.strerror}") from None

    def _check_header(self, line: bytes) -> None:
        try:
            header = json.loads(line)
            name = header["format"]
            version = header["version"]
        except (ValueError, KeyError, TypeError):
            name = version = None
        if name != FORMAT:
            raise self._refusal("this is not a store of sweep results")
        if version != VERSION:
            raise self._refusal(f"these results are stored in version {version}, not {VERSION}")

    def _take(self, line: bytes) -> None:
        try:
            record = json.loads(line)
            rows = [{**row, "name": str(row["name"])} for row in record["rows"]]
            self.runs[record["key"], record["seed"]] = Replication(rows, list(record["warnings"]))
        except (ValueError, KeyError, TypeError):
            if line.strip():
                self.damaged += 1

    def _refusal(self, cause: str) -> InputError:
        return InputError(cause, file=self.path, fix="Name another file with --store.")
