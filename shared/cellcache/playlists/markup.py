"""Parses XML into elements that know where they lie in the bytes, so that a rewrite touches nothing else."""

import re
from xml.etree.ElementTree import Element
from xml.parsers import expat

from cellcache.playlists.model import Span

_DEEPEST = 64
_NAME = re.compile(rb"<([^\s/>]+)")
_ATTRIBUTE = re.compile(rb"""\s+([^\s=]+)\s*=\s*(?:"([^"]*)"|'([^']*)')""")


class Node(Element):
    """An element, named without its prefix."""

    prefix: str
    span: Span
    inside: Span
    values: dict[str, Span]
    """Where each attribute's value lies."""


def parse(body: bytes) -> Node:
    """The root of a document in UTF-8. One with a DOCTYPE is refused, so no entity is ever expanded."""
    if b"\0" in body:
        raise ValueError("it is not in UTF-8")
    parser = expat.ParserCreate("utf-8")
    document = Node("")
    open_nodes = [document]

    def start(name: str, attributes: dict[str, str]) -> None:
        if len(open_nodes) > _DEEPEST:
            raise ValueError("its elements are nested too deeply")
        prefix, colon, local = name.rpartition(":")
        node = Node(local, attributes)
        node.prefix, node.values = prefix + colon, {}
        at = first = parser.CurrentByteIndex
        found = _NAME.match(body, at)
        while found:
            at = found.end()
            if found := _ATTRIBUTE.match(body, at):
                node.values[found[1].decode()] = found.span(2 if found[2] is not None else 3)
        at = body.index(b">", at) + 1
        node.span, node.inside = (first, at), (at, at)
        open_nodes[-1].append(node)
        open_nodes.append(node)

    def end(name: str) -> None:
        node = open_nodes.pop()
        if body[node.span[1] - 2 : node.span[1]] != b"/>":
            at = parser.CurrentByteIndex
            node.span, node.inside = (node.span[0], body.index(b">", at) + 1), (node.inside[0], at)

    def text(part: str) -> None:
        if not len(node := open_nodes[-1]):
            node.text = (node.text or "") + part

    def doctype(*_: object) -> None:
        raise ValueError("an MPD has no DOCTYPE")

    parser.buffer_text = True
    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = text, doctype
    try:
        parser.Parse(body, True)
    except expat.ExpatError as error:
        raise ValueError(str(error)) from error
    return children(document)[0]


def children(node: Element, name: str | None = None) -> list[Node]:
    """The elements directly inside one, or those of them with this name."""
    return [child for child in node if isinstance(child, Node) and name in (None, child.tag)]
