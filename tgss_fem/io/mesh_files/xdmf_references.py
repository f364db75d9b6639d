"""An XDMF file's XML, with each reference replaced by the element that it points to."""

import re
from pathlib import Path
from xml.etree.ElementTree import Element

from .contents import FileFault
from .scanning import companion, parse_xml

_INCLUDE = re.compile(r"\{.*XInclude\}include")
_MESH_PARTS = ("Geometry", "Topology")


def resolved_xdmf(path: Path, chain: tuple[Path, ...] = ()) -> Element:
    """A Geometry or Topology that is not in the file is left out: it may be another file's."""
    if path.resolve() in chain:
        raise FileFault(f"{path.name} includes itself. Remove that xi:include.")
    root = parse_xml(path)
    document = Element("document")
    document.append(root)

    def meant(element: Element, seen: tuple[Element, ...]) -> list[Element]:
        if element in seen:
            raise FileFault("its references go round in a circle. Write the file again.")
        if _INCLUDE.fullmatch(element.tag):
            pointer = element.get("xpointer", "")
            if href := element.get("href"):
                other = companion(href, path.parent)
                return _included(other, pointer, (*chain, path.resolve()))
        elif (pointer := element.get("Reference", "")).upper() == "XML":
            pointer = element.text or ""
        if not pointer:
            return [] if _INCLUDE.fullmatch(element.tag) else [element]
        found = [one for one in _selected(document, pointer) if one is not element]
        parts = [tag for tag in _MESH_PARTS if tag in pointer or tag == element.tag]
        if not found and not parts:
            raise FileFault(
                f"it refers to {pointer.strip()[:100]!r}, which is not in the file. Write it again."
            )
        # DOLFINx does not always keep the name of its mesh; then the first is meant.
        found = found or [one for tag in parts for one in _first_whole(root, tag)]
        if element.get("Reference") or parts:
            found = list({one.tag: one for one in reversed(found)}.values())
        return [target for one in found for target in meant(one, (*seen, element))]

    children = {
        parent: [target for child in parent for target in meant(child, ())]
        for parent in root.iter()
    }
    for parent, own in children.items():
        parent[:] = own
    return root


def _first_whole(root: Element, tag: str) -> list[Element]:
    whole = [part for part in root.iter(tag) if part.get("Reference") is None]
    return whole[:1]


def _selected(document: Element, pointer: str) -> list[Element]:
    pointer = pointer.strip()
    if steps := re.fullmatch(r"element\(([/\d]+)\)", pointer):
        found = [document]
        for step in steps[1].strip("/").split("/"):
            found = list(found[0])[int(step) - 1 : int(step)] if found else []
        return found
    pointer = re.sub(r"^xpointer\((.*)\)$", r"\1", pointer, flags=re.DOTALL)
    # ElementTree knows no "self::Topology or self::Geometry".
    tags = re.findall(r"self::(\w+)", pointer)
    pointer = re.sub(r"\[self::[^]]*\]", "", pointer)
    try:
        found = document.findall("." + pointer if pointer.startswith("/") else ".//" + pointer)
    except (SyntaxError, KeyError, TypeError):
        return []
    return [one for one in found if not tags or one.tag in tags]


def _included(path: Path, pointer: str, chain: tuple[Path, ...]) -> list[Element]:
    root = resolved_xdmf(path, chain)
    for item in dict.fromkeys(root.iter("DataItem")):  # their files lie beside the included one
        if item.get("Format", "XML").upper() != "XML" and item.text and item.text.strip():
            item.text = str(path.parent.resolve() / item.text.strip())
    document = Element("document")
    document.append(root)
    found = list(dict.fromkeys(_selected(document, pointer))) if pointer else [root]
    if not found:
        raise FileFault(f"it refers to {pointer[:100]!r}, which is not in {path.name}.")
    return found
