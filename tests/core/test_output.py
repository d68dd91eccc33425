import pytest

from flowsplit.core.errors import InputError
from flowsplit.core.output import check_writable, whole_file


def test_a_failed_write_leaves_the_old_file_and_no_litter(tmp_path):
    path = tmp_path / "report.html"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), whole_file(path) as stream:
        stream.write(b"half")
        raise KeyboardInterrupt
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [(path.name, "old")]


def test_a_replaced_file_keeps_its_mode_and_its_links(tmp_path):
    path, link = tmp_path / "private", tmp_path / "link"
    path.touch(0o600)
    link.symlink_to(path)
    with whole_file(link) as stream:
        stream.write(b"new")
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("new", 0o600)


def test_hopeless_destinations_are_refused_beforehand(tmp_path):
    for path, cause in ((tmp_path, "directory"), (tmp_path / "no" / "x", "no directory")):
        with pytest.raises(InputError, match=cause):
            check_writable(path)
    with pytest.raises(InputError, match="overwrite the input"):
        check_writable(tmp_path / "a", str(tmp_path / "a"))
