"""Prints the man page, which is made of the command line's own help."""

import sys
from collections.abc import Iterator
from importlib.metadata import version
from typing import Any

import typer.main

from flowsplit.cli.main import build_app

ON_ROUTERS = ("init", "run", "status", "drain", "relay", "agent", "host", "lab")
FILES = {
    "/etc/flowsplit/router.toml": "The balancer's config.",
    "/etc/flowsplit/relay.toml": "The relay's config.",
    "/etc/flowsplit/agent.toml": "The DMLB agent's config.",
    "/etc/flowsplit/host.toml": "The config of a host that chooses its border router.",
    "/run/flowsplit/": "The balancer's state, until a reboot.",
    "/var/lib/flowsplit/": "The use of quotas, and the last config that worked.",
    "/usr/share/doc/flowsplit/": "The manual; start with router.md.",
}


def escaped(text: str) -> str:
    """The first escape is empty. It keeps a leading dot or quote from being taken for a request."""
    return r"\&" + text.replace("\\", r"\e").replace("-", r"\-")


def paragraphs(help_text: str) -> Iterator[str]:
    for paragraph in help_text.split("\n\n"):
        yield ".PP"
        if paragraph.startswith("\b"):  # Click's sign for lines that must stay as they are
            yield from (".nf", *map(escaped, paragraph.splitlines()[1:]), ".fi")
        else:
            yield escaped(" ".join(paragraph.split()))


def describe(name: str, command: Any) -> Iterator[str]:
    context = command.context_class(command, info_name=name)
    yield f".SS flowsplit {name} {' '.join(command.collect_usage_pieces(context))}"
    yield from paragraphs(command.help)
    for parameter in command.params:
        if record := parameter.get_help_record(context):
            yield from (".TP", rf"\fB{escaped(record[0])}\fR", escaped(record[1]))


def page() -> Iterator[str]:
    root: Any = typer.main.get_command(build_app(ON_ROUTERS))
    yield f'.TH FLOWSPLIT 1 "" "flowsplit {version("flowsplit")}"'
    yield from (".SH NAME", r"flowsplit \- balance a router's traffic over its paths")
    yield from (".SH SYNOPSIS", ".B flowsplit", r"\fICOMMAND\fR [\fIOPTIONS\fR]")
    yield from (".SH DESCRIPTION", escaped(" ".join(root.help.partition("\n\n")[0].split())))
    yield ".SH COMMANDS"
    for name, command in root.commands.items():
        yield from describe(name, command)
    yield ".SH FILES"
    for path, meaning in FILES.items():
        yield from (".TP", f".I {path}", escaped(meaning))
    yield from (".SH EXIT STATUS", "2 for input that cannot be used, and otherwise 0.")


sys.stdout.write("\n".join(page()) + "\n")
