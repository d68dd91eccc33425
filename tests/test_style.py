"""The rules of the source's style that no linter knows."""

import ast
from collections import defaultdict
from functools import cache
from pathlib import Path

import flowsplit

SOURCE = Path(flowsplit.__file__).parent


@cache
def modules():
    return {str(f.relative_to(SOURCE)): ast.parse(f.read_text()) for f in SOURCE.rglob("*.py")}


def is_truth_value(node):
    negated = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not)
    converted = isinstance(node, ast.Call) and getattr(node.func, "id", "") == "bool"
    return isinstance(node, ast.Compare) or negated or converted


def used_as_numbers(node):
    """The expressions that this node does arithmetic on, or converts to a number."""
    arithmetic = ast.Add | ast.Sub | ast.Mult | ast.Div | ast.MatMult
    if isinstance(node, ast.BinOp) and isinstance(node.op, arithmetic):
        return [node.left, node.right]
    if isinstance(node, ast.AugAssign) and isinstance(node.op, arithmetic):
        return [node.value]
    if isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("int", "float"):
        return node.args
    return []


def test_no_arithmetic_on_conditions():
    found = [
        f"{file}:{node.lineno}"
        for file, module in modules().items()
        for node in ast.walk(module)
        if any(map(is_truth_value, used_as_numbers(node)))
    ]
    assert found == []


def test_no_two_classes_have_one_name():
    files = defaultdict(list)
    for file, module in modules().items():
        for node in module.body:
            if isinstance(node, ast.ClassDef):
                files[node.name.lstrip("_")].append(file)
    assert {name: found for name, found in files.items() if len(found) > 1} == {}
