"""The public promise: names, arguments, flags and JSON fields.

`contract.json` may gain entries, but never lose or change one. To record additions, run this file.
"""

import inspect
import json
import re
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest
import typer.main

import flowsplit
from flowsplit.cli.main import COMMANDS, build_app
from flowsplit.policies.registry import BUILT_IN, make_policy

HERE = Path(__file__).resolve().parent
CONTRACT, EXAMPLES = HERE / "contract.json", HERE.parent / "examples"

# Their keys are data, such as addresses.
OPEN_ENDED = (
    "assignment",
    "skipped_by_reason",
    "columns",
    "skipped",
    "parameters",
    "settings",
    "grid",
    "modules",
)


def arguments(function):
    """Positional arguments are promised with their position, and all with any plain default."""
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        place = "" if parameter.kind is parameter.KEYWORD_ONLY else f"{position}:"
        plain = isinstance(parameter.default, int | float | str | None)
        yield f"{place}{parameter.name}" + (f"={parameter.default}" if plain else "")


def python_api():
    api = {name: getattr(flowsplit, name) for name in flowsplit.__all__}
    promised = {name: [*arguments(item)] for name, item in api.items() if inspect.isfunction(item)}
    for name in ("Policy", "View", "ConnectionPolicy", "ConnectionView", "Result"):
        promised[name] = [member for member in vars(api[name]) if not member.startswith("_")]
    return promised | {"InputError": [*vars(flowsplit.InputError("cause"))]}


def flags():
    commands = typer.main.get_command(build_app()).commands
    return {
        name: [
            flag for p in command.params for flag in (*p.opts, *p.secondary_opts) if flag[0] == "-"
        ]
        for name, command in commands.items()
    }


def policy_options():
    signatures = {name: inspect.signature(type(make_policy(name))) for name in BUILT_IN}
    return {name: [p for p in s.parameters if p != "variant"] for name, s in signatures.items()}


def fields(value, prefix=""):
    if isinstance(value, list):
        for item in value:
            yield from fields(item, prefix)
    elif isinstance(value, dict):
        for key, item in value.items():
            yield prefix + key
            if key not in OPEN_ENDED:
                yield from fields(item, f"{prefix}{key}.")


@cache
def json_fields():
    """The lab's and the studies' fields are those of results made by hand, since runs are slow."""
    from tempfile import TemporaryDirectory

    from flowsplit.core.paths import parse_paths
    from flowsplit.inputs.lines import Line
    from flowsplit.lab.result import Lab, LabRun, LabSettings
    from flowsplit.papers.figures import Findings, claim
    from flowsplit.papers.reproduction import Reproduction

    backbone, figures = EXAMPLES / "backbone.csv", (claim("bins", "a claim", True),)
    with TemporaryDirectory() as folder:
        results = {
            "compare": flowsplit.compare(EXAMPLES / "flows.csv", policies="table"),
            "simulate": flowsplit.simulate(paths=2, policies="table", duration=1),
            "network": flowsplit.route_network(
                backbone, total="1G", schemes="dmlb:probes=1", failures=1, users=True, duration=20
            ),
            "dimension": flowsplit.dimension(backbone, effort=1),
            "multihome": flowsplit.assign_hosts(hosts=5, periods=2, policies="table"),
            "sweep": flowsplit.sweep(
                HERE / "formats" / "scenario-1.toml", store=Path(folder, "store"), jobs=1
            ),
            "reproduce": Reproduction(True, 0, (Findings("bins", "", "", figures, ()),), figures),
            "status": flowsplit.router_status(
                str(HERE / "formats" / "router-state-1.json"), flow="tcp 10.0.0.1:1 10.0.0.2:2"
            ),
            "lab": Lab(
                LabSettings("routed", parse_paths(2), 1, 1, 1, 1, 1, 1, 0, lines=(Line(1, 1),)),
                (LabRun("steady", 0, 0, 0, 0, 0, (), ()),),
                (),
            ),
        }
    return {name: sorted(set(fields(result.to_dict()))) for name, result in results.items()}


PARTS = {"python": python_api, "flags": flags, "policies": policy_options, "json": json_fields}


@pytest.mark.parametrize("part", PARTS)
def test_everything_promised_is_still_there_and_nothing_is_unrecorded(part):
    promised, now = json.loads(CONTRACT.read_text())[part], PARTS[part]()
    assert {name: set(items) for name, items in now.items()} == {
        name: set(items) for name, items in promised.items()
    }


@pytest.mark.parametrize("command", COMMANDS)
def test_each_commands_help_has_an_example_and_fits_80_columns(cli, command):
    status, out, _ = cli(command, "--help")
    assert status == 0
    assert re.search(rf"Example:\n +flowsplit {command}", out)
    assert max(map(len, out.splitlines())) <= 80


@pytest.mark.parametrize(
    ("command", "functions"),
    [
        ("compare", ["compare"]),
        ("simulate", ["simulate"]),
        ("network", ["route_network"]),
        ("dimension", ["dimension"]),
        ("multihome", ["assign_hosts"]),
        ("sweep", ["sweep"]),
        ("lab", ["run_lab", "run_backbone_lab", "run_border_lab"]),
    ],
)
def test_options_are_named_as_the_arguments_that_they_are_passed_to(command, functions):
    options = {
        option.name for option in typer.main.get_command(build_app()).commands[command].params
    }
    signatures = [inspect.signature(getattr(flowsplit, name)) for name in functions]
    taken = {name for signature in signatures for name in signature.parameters}
    assert options - {"as_json", "report", "everything"} == taken - {"progress"}


def test_help_imports_nothing_heavy():
    code = "import sys, flowsplit.cli.main as m; m.build_app(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "flowsplit.cli.lab" in loaded
    assert not {"numpy", "numba", "polars", "pydantic", "scipy", "plotly"} & set(loaded)


def test_the_shell_completes_commands_and_flags():
    def complete(line):
        words = {"COMP_WORDS": line, "COMP_CWORD": str(line.count(" "))}
        environment = words | {"_FLOWSPLIT_COMPLETE": "complete_bash"}
        command = [sys.executable, "-m", "flowsplit"]
        return subprocess.check_output(command, env=environment, text=True).split()

    assert complete("flowsplit comp") == ["compare"]
    assert complete("flowsplit compare --pol") == ["--policy"]


if __name__ == "__main__":
    contract = json.loads(CONTRACT.read_text()) if CONTRACT.exists() else {}
    for part, describe in PARTS.items():
        for name, items in describe().items():
            recorded = contract.setdefault(part, {}).setdefault(name, [])
            recorded += [item for item in items if item not in recorded]
    CONTRACT.write_text(json.dumps(contract, indent=1) + "\n")
