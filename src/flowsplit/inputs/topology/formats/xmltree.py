"""XML without namespaces, and without the entities that let a small file expand into a huge one."""

import re
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from flowsplit.core.errors import InputError


def has_root(text: str, name: str) -> bool:
    """Whether `text` looks like XML that holds an element called `name`."""
    return text.lstrip().startswith("<") and bool(re.search(rf"<(\w+:)?{name}[\s>]", text))


def parse(text: str) -> Element:
    builder = TreeBuilder()
    parser = expat.ParserCreate()

    def refuse_entity(*_: object) -> None:
        raise InputError(
            "XML entities are not allowed",
            place=f"line {parser.CurrentLineNumber}",
            fix="Remove the DOCTYPE and write the values in place.",
        )

    parser.EntityDeclHandler = refuse_entity
    parser.StartElementHandler = lambda tag, attributes: builder.start(_local(tag), attributes)
    parser.EndElementHandler = lambda tag: builder.end(_local(tag))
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
