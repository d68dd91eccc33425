import gzip
import io
import random
import sys

import pytest
import zstandard

from flowsplit.core.errors import InputError
from flowsplit.inputs import text
from flowsplit.inputs.text import CutShort, open_binary, read_text

PACKERS = {"plain": bytes, "gzip": gzip.compress, "zstd": zstandard.compress}
DATA = random.Random(1).randbytes(300_000)


@pytest.mark.parametrize("packing", PACKERS)
def test_joined_members_are_unpacked_from_a_file_or_a_pipe(tmp_path, monkeypatch, packing):
    stored = PACKERS[packing](DATA[:1000]) + PACKERS[packing](DATA[1000:])
    (tmp_path / "misnamed.txt").write_bytes(stored)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(stored)))
    for name, done in ((tmp_path / "misnamed.txt", 1), ("-", 0)):
        with open_binary(name) as source:
            assert source.peek(2000) == DATA[:2000]
            assert source.read(7) + source.read(10**6) == DATA
            assert (source.read(1), source.done) == (b"", done)


@pytest.mark.parametrize("packing", ["gzip", "zstd"])
def test_a_cut_archive_gives_what_it_has_and_then_says_so(tmp_path, packing):
    (tmp_path / "cut").write_bytes(PACKERS[packing](DATA)[:-5000])
    with open_binary(tmp_path / "cut") as source:
        start = source.read(10**6)
        assert len(start) > 200_000 and DATA.startswith(start)
        with pytest.raises(CutShort, match="ends early"):
            source.read(1)


@pytest.mark.parametrize("packing", PACKERS)
def test_the_limit_counts_unpacked_bytes(tmp_path, packing):
    (tmp_path / "big").write_bytes(PACKERS[packing](b"a" * 2_000_000))
    with pytest.raises(InputError, match="more than 1 MB"):
        read_text(tmp_path / "big", limit=1_000_000)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
@pytest.mark.parametrize("block", [1, 3, 100])
def test_text_is_the_same_wherever_blocks_end(tmp_path, monkeypatch, encoding, block):
    monkeypatch.setattr(text, "BLOCK", block)
    (tmp_path / "t").write_bytes("São Tomé\r\n5 €\rx\n".encode(encoding))
    assert read_text(tmp_path / "t") == "São Tomé\n5 €\nx\n"


def test_what_is_not_a_text_file_is_named(tmp_path):
    (tmp_path / "binary").write_bytes(b"ab\0\0\0cd")
    for name, message in (("binary", "not text"), ("absent", "no such file"), ("", "directory")):
        with pytest.raises(InputError, match=message):
            read_text(tmp_path / name)
