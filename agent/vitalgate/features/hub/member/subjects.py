"""Whom a record is about, so that the hub can erase it with them."""

import re
from collections.abc import Iterator
from typing import Any

from vitalgate.store import Store
from vitalgate.store.fleet import key_of_person, key_of_wearer
from vitalgate.store.privacy import named_in

_WEARING = re.compile(r"@-?\d+$")


class Subjects:
    """Finds the keys of the people and wearers whom a record or a row names."""

    def __init__(self, store: Store) -> None:
        people, shares = store.people.all(), store.fleet.shares()
        self._keys = {
            word: shares[person.id].key if person.id in shares else key_of_person(person)
            for person in people
            for word in (person.id, person.name)
        }
        names = sorted((person.name for person in people), key=len, reverse=True)
        choices = "|".join(map(re.escape, names)) or "(?!)"
        self._mention = re.compile(rf"(?<!\w)(?:{choices})(?!\w)")

    def of(self, body: dict[str, Any]) -> list[str]:
        mentioned = set(self._mention.findall("\n".join(_texts(body))))
        named = named_in(body)
        found = {self._keys[word] for word in named | mentioned if word in self._keys}
        if named.isdisjoint(self._keys):  # A device may later turn out to be someone's.
            # Erasure goes by the device's id, which a wearing that has ended has as ID@WEARING.
            found.update(key_of_wearer(id) for it in named for id in (it, _WEARING.sub("", it)))
        return sorted(found)


def _texts(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict):
        yield from _texts([*value, *value.values()])
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _texts(item)
