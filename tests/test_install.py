"""The install for routers, and the names of the package."""

import subprocess
import sys
import tomllib
from pathlib import Path

import flowsplit

ROOT = Path(__file__).parents[1]


def test_the_router_install_is_a_subset_of_the_full_one():
    full, light = (
        tomllib.loads((folder / "pyproject.toml").read_text())["project"]
        for folder in (ROOT, ROOT / "router")
    )
    assert set(light["dependencies"]) < set(full["dependencies"])
    for key in ("name", "version", "requires-python", "scripts"):
        assert light[key] == full[key]


def test_a_command_that_lacks_a_package_says_what_to_install():
    code = "import sys; sys.modules['numba'] = None; import flowsplit.cli.main as m; m.main()"
    done = subprocess.run([sys.executable, "-c", code, "compare"], capture_output=True, text=True)
    assert done.returncode == 2
    assert "needs the package numba" in done.stderr
    assert "pip install ." in done.stderr


def test_the_subpackage_compare_does_not_hide_the_function():
    from flowsplit.compare.comparison import compare

    assert flowsplit.compare is compare
