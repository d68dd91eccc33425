"""Data frames saved as CSV, TSV or Parquet, by the ending of the file's name."""

from pathlib import Path
from typing import TYPE_CHECKING

from flowsplit.core.errors import InputError
from flowsplit.core.output import check_writable, whole_file

if TYPE_CHECKING:
    import polars as pl

_SEPARATORS = {".csv": ",", ".tsv": "\t"}
_FORMULA = r"^(\s*[=+\-@]|[\t\r])"  # how a cell starts that a spreadsheet would run


def check_table_name(path: str | Path, *inputs: object) -> None:
    if Path(path).suffix.lower() not in (*_SEPARATORS, ".parquet"):
        fix = "End its name in .csv, .tsv or .parquet."
        raise InputError("cannot tell which format to write", file=path, fix=fix)
    check_writable(path, *inputs)


def write_table(frame: "pl.DataFrame", path: str | Path) -> None:
    import polars as pl

    check_table_name(path)
    with whole_file(path) as stream:
        if separator := _SEPARATORS.get(Path(path).suffix.lower()):
            inert = frame.with_columns(pl.col(pl.String).str.replace(_FORMULA, "'${1}"))
            stream.write(inert.write_csv(separator=separator).encode())
        else:
            frame.write_parquet(stream)
