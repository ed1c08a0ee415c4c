"""Notifications through apprise."""

import asyncio
import logging
from collections import deque
from functools import partial
from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import Field

from vitalgate.api import (
    Actuator,
    Bus,
    Config,
    Decision,
    Outcome,
    Secret,
    Settings,
    VitalgateError,
    hookimpl,
)
from vitalgate_plugins.actuators import params
from vitalgate_plugins.actuators.delivery import decision_json
from vitalgate_plugins.actuators.http_client import on_own_thread

if TYPE_CHECKING:
    from apprise import Apprise

_MAX_TITLE = 250
_MAX_MESSAGE = 4000
_REMEMBERED = 4096
_TIMEOUT_S = 90.0
_MARKS = {True: "✓ ", False: "✗ ", None: ""}


class Target(Settings):
    """A target is a list of apprise URLs that are notified together."""

    urls: Annotated[list[Secret], Field(min_length=1, max_length=16)]


class NotifySettings(Settings):
    """This is the table `[plugins.notify]`."""

    targets: dict[str, Target] = {}


class Notification(params.Params):
    """These are the params of `notify`."""

    title: Annotated[str, Field(max_length=_MAX_TITLE)] | None = None
    message: Annotated[str, Field(pattern=r"\S", max_length=_MAX_MESSAGE)] | None = None
    level: Literal["info", "success", "warning", "failure"] = "info"


def _service(url: str, key: str) -> "Apprise":
    try:
        import apprise
    except ImportError:
        raise VitalgateError("notifications need apprise: pip install '.[notify]'") from None
    # Its messages quote URLs, which hold tokens, and what servers say of a notification.
    logging.getLogger("apprise").propagate = False
    service = apprise.Apprise(asset=apprise.AppriseAsset(async_mode=False))
    if not service.add(url):
        raise VitalgateError(f"{key}: apprise cannot read this URL; see its wiki for the form")
    return service


def _news(decision: Decision) -> tuple[str, str]:
    """The summary and the reasons. A reaction tells those of the decision that caused it."""
    match decision.params.get("event"):
        case {"summary": str(summary), "reasons": [*reasons]}:
            pass
        case _:
            summary, reasons = decision.summary, decision_json(decision)["reasons"]
    return summary, "\n".join(_MARKS[each.get("passed")] + each["text"] for each in reasons)


def _send(service: "Apprise", decision: Decision, wish: Notification) -> bool:
    summary, reasons = _news(decision)
    title = summary if wish.title is None else wish.title
    # Under a title of the user's own, the summary must still be told.
    story = reasons if wish.title is None else f"{summary}\n{reasons}"
    return bool(
        service.notify(
            title=" ".join(title.split())[:_MAX_TITLE],  # One line: some services make it a header.
            body=(wish.message or story.strip() or summary)[:_MAX_MESSAGE],
            notify_type=wish.level,
            body_format="text",  # So that it is escaped for a service that takes markup.
        )
    )


def notifier(name: str, target: Target) -> Actuator:
    services = [
        _service(url.get_secret_value(), f"plugins.notify.targets.{name}.urls.{index}")
        for index, url in enumerate(target.urls)
    ]
    # So that a retry for one service does not notify the others again.
    delivered: deque[tuple[str, int]] = deque(maxlen=_REMEMBERED)

    @params.failing_clearly
    async def act(decision: Decision, bus: Bus) -> Outcome:
        wish, id = params.read_params(decision, Notification), decision_json(decision)["id"]

        async def deliver(index: int) -> bool:
            if (id, index) in delivered:
                return True
            if sent := await on_own_thread(partial(_send, services[index], decision, wish)):
                delivered.append((id, index))
            return sent

        results = await asyncio.gather(*map(deliver, range(len(services))))
        if failed := [f"urls.{index}" for index, sent in enumerate(results) if not sent]:
            detail = f"{sum(results)} of {len(results)} took it; not {', '.join(failed)}"
            return Outcome("failed", detail, retry=True)
        return Outcome("delivered", f"{len(results)} of {len(results)} took it", ok=True)

    return Actuator(target=name, actions=["notify"], act=act, timeout_s=_TIMEOUT_S)


@hookimpl
def vitalgate_actuators(config: Config) -> list[Actuator]:
    targets = config.settings("notify", NotifySettings).targets
    return [notifier(name, target) for name, target in targets.items()]
