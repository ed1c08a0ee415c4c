"""HTML and SVG as trees, so that text can never become markup."""

from xml.etree.ElementTree import Element, tostring

Child = Element | str | None


def tag(selector: str, /, *children: Child, **attributes: object) -> Element:
    """`tag("span.chip.good", "Live", aria_label="Status")`"""
    name, *classes = selector.split(".")
    node = Element(name, {key.replace("_", "-"): str(value) for key, value in attributes.items()})
    if classes:
        node.set("class", " ".join(classes))
    for child in children:
        if isinstance(child, Element):
            node.append(child)
        elif child and len(node):
            node[-1].tail = (node[-1].tail or "") + child
        elif child:
            node.text = (node.text or "") + child
    return node


def html(node: Element) -> str:
    return tostring(node, encoding="unicode", method="html")
