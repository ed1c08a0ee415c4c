"""Takes an erased person's name out of what belongs to someone else."""

import re
from collections.abc import Iterable
from typing import Any


class Redactor:
    """A filter for one name. It spares the longer names of `others` that contain it."""

    def __init__(self, name: str, others: Iterable[str]) -> None:
        self.name = name
        longer = sorted((each for each in others if name in each), key=len, reverse=True)
        names = "|".join(map(re.escape, [*longer, name]))
        self._mention = re.compile(rf"(?<!\w)({names})(?!\w)")

    def __call__(self, value: Any) -> Any:
        """Plain data with "[erased]" for each mention, and without what the name is the key of."""
        if isinstance(value, dict):
            return {key: self(item) for key, item in value.items() if key != self.name}
        if isinstance(value, list | tuple):
            return [self(item) for item in value]
        if isinstance(value, str):
            return self._mention.sub(lambda it: "[erased]" if it[0] == self.name else it[0], value)
        return value
