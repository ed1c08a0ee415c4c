"""The params of each action. They may come from a user's config, so nothing is assumed."""

from collections.abc import Awaitable, Callable
from typing import Annotated, Self, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from vitalgate.api import Bus, Decision, Outcome

Act = Callable[[Decision, Bus], Awaitable[Outcome]]
Percent = Annotated[float, Field(ge=0, le=100)]
_Byte = Annotated[int, Field(ge=0, le=255, strict=True)]
_BRIGHTNESS_SLACK = 2  # Per cent. Lamps round to steps of their own.


class Params(BaseModel):
    """This is the base of each action's params, and the model of an action that takes none."""

    model_config = ConfigDict(strict=True, allow_inf_nan=False, frozen=True)


ParamsT = TypeVar("ParamsT", bound=Params)


class Temperature(Params):
    """These are the params of `set_temperature`."""

    celsius: Annotated[float, Field(ge=-100, le=300)]  # The device has narrower limits of its own.


class Light(Params):
    """These are the params of a light's `turn_on`."""

    brightness: Percent | None = None
    kelvin: Annotated[float, Field(ge=1000, le=12_000)] | None = None
    rgb: Annotated[list[_Byte], Field(min_length=3, max_length=3, strict=False)] | None = None

    @model_validator(mode="after")
    def _one_colour(self) -> Self:
        if self.kelvin and self.rgb:
            raise ValueError("give kelvin or rgb, not both")
        return self

    @property
    def wanted(self) -> str:
        if self.brightness is None:
            return "on"
        return f"on at {self.brightness:g}%" if self.brightness else "off"

    def level(self, full: int) -> int:
        """The brightness on a device's scale. However dim, it is not rounded to off."""
        return max(1, round((self.brightness or 0) / 100 * full))

    def in_words(self, level: float | None, full: int) -> str:
        """The state of a lamp that is on, in as much detail as was asked for."""
        if not self.brightness or level is None:
            return "on"
        percent = 100 * level / full
        near = abs(percent - self.brightness) <= _BRIGHTNESS_SLACK
        return self.wanted if near else f"on at {percent:.0f}%"


class Media(Params):
    """These are the params of `play`."""

    media: Annotated[str, Field(min_length=1, max_length=2000)] | None = None
    media_type: Annotated[str, Field(min_length=1, max_length=100)] = "music"
    volume: Percent | None = None


class StoppedError(Exception):
    """The attempt can go no further, and ends with this outcome."""

    def __init__(self, outcome: Outcome) -> None:
        self.outcome = outcome


class UnworkableError(StoppedError):
    """The decision cannot be carried out as it stands, so trying again would not help."""

    def __init__(self, why: str) -> None:
        super().__init__(Outcome("failed", why))


def read_params(decision: Decision, model: type[ParamsT]) -> ParamsT:
    # A policy may keep notes of its own among its params. In a reaction, a stray key is a typo.
    if "event" in decision.params:
        for name in sorted(decision.params.keys() - {"event", *model.model_fields}):
            known = ", ".join(model.model_fields) or "none"
            raise UnworkableError(f"unknown param {name!r}; here {decision.action} takes {known}")
    try:
        return model.model_validate(dict(decision.params))
    except ValidationError as error:
        first = error.errors()[0]
        where = ".".join(map(str, ("params", *first["loc"])))
        raise UnworkableError(f"{where}: {first['msg'].removeprefix('Value error, ')}") from None


def failing_clearly(act: Act) -> Act:
    async def checked(decision: Decision, bus: Bus) -> Outcome:
        try:
            return await act(decision, bus)
        except StoppedError as stopped:
            return stopped.outcome

    return checked


def to_step(value: float, step: float | None) -> float:
    return round(round(value / step) * step, 2) if step else value
