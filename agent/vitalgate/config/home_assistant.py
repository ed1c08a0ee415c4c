"""The `[home_assistant]` table."""

import re
from fnmatch import fnmatchcase
from typing import Annotated

from pydantic import AfterValidator, Field

from vitalgate.api import Settings


def _topic(topic: str) -> str:
    if not re.fullmatch(r"[\w-]+(/[\w-]+)*", topic) or len(topic) > 200:
        raise ValueError("expected a topic of up to 200 letters, digits, _ and -, with / between")
    return topic


Topic = Annotated[str, AfterValidator(_topic)]


class HomeAssistant(Settings):
    """This is `[home_assistant]`: what the gateway announces there."""

    discovery: bool = False
    prefix: Topic = "homeassistant"
    birth_topic: Topic = "homeassistant/status"
    """Home Assistant does not move this when its prefix is changed."""
    wearers: list[str] = ["*"]
    """Patterns of the wearer ids to show."""
    max_anonymous: Annotated[int, Field(ge=0, le=600, strict=True)] = 10
    """How many devices to show that are neither paired nor admitted."""

    def shows(self, wearer: str) -> bool:
        return any(fnmatchcase(wearer, pattern) for pattern in self.wearers)
