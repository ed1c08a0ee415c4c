"""Names of wearers and rooms, as a user writes them in a policy's settings."""

from collections.abc import Iterable
from difflib import get_close_matches
from fnmatch import fnmatchcase

from pydantic import ConfigDict

from vitalgate.api import Config, Settings


def is_listed(patterns: Iterable[str], *names: str | None) -> bool:
    """Whether any of someone's names fits any pattern, in which `*` matches anything."""
    return any(fnmatchcase(name, pattern) for pattern in patterns for name in names if name)


class AnyTable(Settings):
    """This reads a table whose keys are not known, such as another plugin's."""

    model_config = ConfigDict(extra="allow")


class _Presence(AnyTable):
    rooms: list[str] = []


def listed_rooms(config: Config) -> list[str]:
    """With none, another plugin may give rooms of any name."""
    return config.settings("presence", _Presence).rooms


def misspelt(word: str, known: list[str]) -> str | None:
    """What to tell the user if a word is none of the known ones. Any word fits an empty list."""
    folded = {each.casefold(): each for each in known}
    if not known or word.casefold() in folded:
        return None
    close = get_close_matches(word.casefold(), folded, n=1)
    return f"did you mean {folded[close[0]]!r}?" if close else f"known: {', '.join(known)}"
