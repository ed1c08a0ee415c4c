"""`[plugins.comfort]`, and the form on which people state their own preferences."""

from datetime import time
from fnmatch import fnmatchcase
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from vitalgate.api import Config, Form, Settings, VitalgateError
from vitalgate_plugins.policies.hours import Span
from vitalgate_plugins.policies.names import listed_rooms, misspelt

Celsius = Annotated[float, Field(ge=5, le=30)]
Offset = Annotated[float, Field(ge=0, le=5)]
Percent = Annotated[float, Field(ge=0, le=100)]
Metres = Annotated[float, Field(ge=300, le=100_000)]
Seconds = Annotated[float, Field(ge=0)]


class Preferences(Settings):
    """What one person has asked for, on the dashboard."""

    celsius: Annotated[Celsius | None, Field(title="Temperature (°C)")] = None
    brightness: Annotated[Percent | None, Field(title="Brightness (%)")] = None
    volume: Annotated[Percent | None, Field(title="Volume (%), or 0 for no music")] = None


FORM = Form("comfort_preferences", Preferences, label="Comfort", own=True)


class Room(Settings):
    """One room's devices, whom they follow, and within what limits."""

    room: str | None = None
    """As `[plugins.presence]` names it. With none, being at home is being here."""
    people: list[str] | None = None
    settle: Literal["mean", "lowest", "highest", "first"] = "mean"
    allow_unsigned: bool = False
    manual_hold_s: Annotated[float, Field(ge=0, le=7 * 86_400)] = 7200

    thermostat: str | None = None
    prefer_c: dict[str, Celsius] = {}
    default_c: Celsius = 20.0
    away_c: Celsius = 17.0
    away_after_s: Annotated[float, Field(gt=0)] = 900
    min_c: Celsius = 5.0
    max_c: Celsius = 30.0
    cold_skin_c: float = 30.0
    cold_boost_c: Offset = 1.5
    asleep_drop_c: Offset = 0.0
    exercise_drop_c: Offset = 0.0
    approach_m: Metres | None = None
    min_interval_s: Seconds = 300

    lights: list[str] = []
    prefer_brightness: dict[str, Percent] = {}
    default_brightness: Percent = 80
    night_brightness: Percent = 10
    light_hours: Span | None = None
    welcome_m: Metres | None = None
    empty_after_s: Annotated[float, Field(ge=20)] = 120

    media_player: str | None = None
    music: dict[str, Annotated[str, Field(min_length=1, max_length=2000)]] = {}
    exercise_music: dict[str, Annotated[str, Field(min_length=1, max_length=2000)]] = {}
    prefer_volume: dict[str, Percent] = {}
    max_volume: Percent = 50

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not (self.thermostat or self.lights or self.media_player):
            raise ValueError("give it a thermostat, lights or a media_player")
        if self.min_c > self.max_c:
            raise ValueError("min_c must not be above max_c")
        if (self.music or self.exercise_music) and not self.media_player:
            raise ValueError("music needs a media_player")
        if not (self.named or self.people or self.room or "prefer_c" in self.model_fields_set):
            raise ValueError("say whom it follows, with prefer_c, people or room")
        return self

    @property
    def named(self) -> list[str]:
        """Everyone who has a preference here, in the order written."""
        tables = (self.prefer_c, self.prefer_brightness, self.music, self.exercise_music)
        return list(dict.fromkeys(name for each in (*tables, self.prefer_volume) for name in each))

    def rank(self, person: str) -> int | None:
        """Their place in the order of precedence, or None if the room ignores them."""
        listed, named = self.people or [], self.named
        for index, pattern in enumerate(listed):
            if fnmatchcase(person, pattern):
                return index
        if person in named:
            return len(listed) + named.index(person)
        return len(named) if self.room and self.people is None else None


class Place(Settings):
    """Where home is, and how far it reaches."""

    latitude: Annotated[float, Field(ge=-90, le=90)]
    longitude: Annotated[float, Field(ge=-180, le=180)]
    radius_m: Annotated[float, Field(ge=50, le=10_000)] = 200


class ComfortSettings(Settings):
    """The table `[plugins.comfort]`."""

    rooms: dict[str, Room] = {}
    home: Place | None = None
    quiet_hours: Span = (time(22), time(7))

    @model_validator(mode="after")
    def _knows_where_home_is(self) -> Self:
        if not self.home and any(each.approach_m or each.welcome_m for each in self.rooms.values()):
            raise ValueError("approach_m and welcome_m need home = {latitude = …, longitude = …}")
        return self


def read_settings(config: Config) -> ComfortSettings:
    settings = config.settings("comfort", ComfortSettings)
    for name, room in settings.rooms.items():
        if room.room and (hint := misspelt(room.room, listed_rooms(config))):
            raise VitalgateError(f"plugins.comfort.rooms.{name}: no room {room.room!r}; {hint}")
    return settings
