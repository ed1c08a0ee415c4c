"""What a feature brings to a running gateway."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from importlib.resources import files
from typing import Any

from fastapi import APIRouter, Request

from vitalgate.runtime.gateway import Services
from vitalgate.web.auth import Session

_PART = re.compile(r"<!-- part: ([\w-]+) -->")


@dataclass(frozen=True, kw_only=True)
class Feature:
    """This is a feature's services, routes and pages. The core knows no more of it."""

    name: str
    services: Services = field(default_factory=dict)
    routers: Sequence[APIRouter] = ()
    package: str | None = None
    """The package that has its pages: `pages.html`, and a `static` folder that is served at /."""
    part: Any = None
    """The object that its routes work on."""
    live: Callable[[Session], dict[str, Any]] = lambda _: {}
    """More fields for each update of the live stream."""
    revision: Callable[[], int] = lambda: 0
    """Rises when those have changed."""
    check_entry: Callable[[Request, int | None], None] = lambda request, wearing: None
    """Raises to refuse a form about a wearing, or about no one yet."""


def features_of(request: Request) -> dict[str, Feature]:
    features: dict[str, Feature] = request.app.state.features
    return features


def dashboard(packages: Sequence[str]) -> str:
    """index.html, with each `<!-- part: NAME -->` filled from the features' parts of that name."""
    parts: list[tuple[str, str]] = []
    for package in packages:
        _, *pieces = _PART.split((files(package) / "pages.html").read_text("utf-8"))
        parts += zip(pieces[::2], pieces[1::2], strict=True)
    page = (files(__package__) / "index.html").read_text("utf-8")
    return _PART.sub(lambda part: "".join(html for name, html in parts if name == part[1]), page)
