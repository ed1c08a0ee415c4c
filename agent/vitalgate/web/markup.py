"""HTML and SVG as trees, so that text can never become markup."""

from collections.abc import Sequence
from importlib.resources import files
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


def page(title: str, body: Element, package: str, sheets: Sequence[str], *, served: bool) -> str:
    """A page to print, with style sheets from the package's `static` folder.

    One that the gateway has `served` may carry no style of its own. A file must.
    """
    if served:
        assets = [tag("link", rel="stylesheet", href=f"/{name}") for name in sheets]
        assets.append(tag("link", rel="icon", href="/icon.svg"))
        assets.append(tag("script", src="/print.js", defer=""))
    else:
        static = files(package) / "static"
        assets = [tag("style", (static / name).read_text("utf-8")) for name in sheets]
    viewport = tag("meta", name="viewport", content="width=device-width, initial-scale=1")
    head = tag("head", tag("meta", charset="utf-8"), viewport, tag("title", title), *assets)
    return "<!doctype html>\n" + html(tag("html", head, body, lang="en"))
