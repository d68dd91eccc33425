"""The rules of the source's style that no linter knows."""

import ast
from collections import defaultdict
from pathlib import Path

import flowsplit

SOURCE = Path(flowsplit.__file__).parent


def test_no_two_classes_have_one_name():
    files = defaultdict(list)
    for file in SOURCE.rglob("*.py"):
        for node in ast.parse(file.read_text()).body:
            if isinstance(node, ast.ClassDef):
                files[node.name.lstrip("_")].append(str(file.relative_to(SOURCE)))
    assert {name: found for name, found in files.items() if len(found) > 1} == {}
