"""XML without namespaces, and without the entities that let a small file expand into a huge one."""

import re
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from flowsplit.core.errors import InputError
from flowsplit.inputs.topology.limits import check_items, check_nesting


def has_root(text: str, name: str) -> bool:
    """Whether `text` looks like XML that holds an element called `name`."""
    return text.lstrip().startswith("<") and bool(re.search(rf"<(\w+:)?{name}[\s>]", text))


def parse(text: str) -> Element:
    check_items(text.count("<") - text.count("</") + text.count("="), "elements and attributes")
    builder = TreeBuilder()
    parser = expat.ParserCreate()
    parser.buffer_text = True
    parser.specified_attributes = True  # a DOCTYPE's defaults would be copied into each element
    depth = 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        depth += 1
        check_nesting(depth)
        builder.start(_local(tag), attributes)

    def end(tag: str) -> None:
        nonlocal depth
        depth -= 1
        builder.end(_local(tag))

    def refuse_entity(*_: object) -> None:
        raise InputError(
            "XML entities are not allowed",
            place=f"line {parser.CurrentLineNumber}",
            fix="Remove the DOCTYPE and write the values in place.",
        )

    parser.EntityDeclHandler = refuse_entity
    parser.StartElementHandler = start
    parser.EndElementHandler = end
    parser.CharacterDataHandler = builder.data
    body = text.lstrip()  # nothing may come before the XML declaration
    try:
        parser.Parse(body, True)
    except expat.ExpatError as error:
        line = error.lineno + text.count("\n", 0, len(text) - len(body))
        raise InputError(
            f"broken XML: {expat.ErrorString(error.code)}",
            place=f"line {line}",
            fix="Check that the file is complete.",
        ) from None
    return builder.close()


def child_text(element: Element, path: str) -> str:
    """The text at `path`, which must be there."""
    text = (element.findtext(path) or "").strip()
    if not text:
        raise InputError(f"<{element.tag}> has no <{path}>", fix="Add it.")
    return text


def _local(tag: str) -> str:
    return tag.rpartition(":")[2]
