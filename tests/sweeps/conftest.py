import pytest

from flowsplit.sweeps.engines import ENGINES
from tests.sweeps import toy


@pytest.fixture
def scenario(tmp_path, monkeypatch):
    """Writes a scenario for the toy engine, which logs its runs beside it."""
    monkeypatch.setitem(ENGINES, "toy", toy.REFERENCE)

    def write(grid="", settings="", replications="", top=""):
        path = tmp_path / "s.toml"
        path.write_text(
            f"version = 1\nengine = 'toy'\n{top}\n[settings]\nfolder = '{tmp_path}'\n{settings}\n"
            f"[grid]\n{grid}\n[replications]\n{replications}\n"
        )
        return path

    return write
