"""What a feature brings to a running gateway."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from fastapi import APIRouter, Request

from vitalgate.runtime.gateway import Services
from vitalgate.web.auth import Session


@dataclass(frozen=True, kw_only=True)
class Feature:
    """Its services, its routes and its part of the live stream. The core knows no more of it."""

    name: str
    services: Services = field(default_factory=dict)
    routers: Sequence[APIRouter] = ()
    package: str | None = None
    """The package whose `static` folder is served beside the dashboard's own files."""
    part: Any = None
    """The object that its routes work on."""
    live: Callable[[Session], dict[str, Any]] = lambda _: {}
    """More fields for each picture of the live stream."""
    revision: Callable[[], int] = lambda: 0
    """Rises when those have changed."""
    check_entry: Callable[[Request, str], None] = lambda request, wearer: None
    """Raises to refuse a form that is being entered under a wearer id."""


def features_of(request: Request) -> dict[str, Feature]:
    features: dict[str, Feature] = request.app.state.features
    return features
