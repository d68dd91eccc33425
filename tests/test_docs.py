"""Every `sh` and `python` block of the manual runs, and every link leads somewhere.

A `text` block straight after one is its output: each of its lines must be printed, in that order.
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(
        r"(?ms)^ *```(sh|python)\n(.*?)^ *```(?:\s+```text\n(.*?)^ *```)?", page.read_text()
    )


@pytest.mark.parametrize("page", [*filter(blocks, PAGES)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    for language, code, shown in blocks(page):
        assert "sudo" not in code, "a command that changes the machine belongs in a `console` block"
        (script := tmp_path / "example").write_text(code)
        runner = ["bash", "-eo", "pipefail"] if language == "sh" else [sys.executable]
        done = subprocess.run(
            [*runner, script],
            cwd=tmp_path,
            env=os.environ | {"PATH": path, "COLUMNS": "80"},
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, f"{code}\n{done.stderr}"
        assert done.stdout.strip()
        printed = iter(line.strip() for line in done.stdout.splitlines())
        for line in filter(None, map(str.strip, shown.splitlines())):
            assert line in printed, f"{code}\n{done.stdout}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if heading:
            titles = re.findall(r"(?m)^#+ (.*)", target.read_text())
            assert heading in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_the_readmes_first_command_prints_what_it_shows(cli):
    first = re.search(
        r"(?s)```console\n\$ [^\n]*bin/flowsplit ([^\n]*)\n(.*?)```", PAGES[0].read_text()
    )
    assert first[2] in cli(*first[1].split()).out
