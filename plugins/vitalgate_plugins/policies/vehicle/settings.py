"""`[plugins.vehicle]`."""

from typing import Annotated, Literal

from pydantic import Field

from vitalgate.api import Config, Settings, VitalgateError
from vitalgate_plugins.policies.assurance import FalseAccept
from vitalgate_plugins.policies.names import AnyTable

Seconds = Annotated[int, Field(ge=1, le=86_400)]


class Contact(Settings):
    """A target through which a dispatcher is told."""

    target: str
    do: Literal["notify", "send"] = "notify"


class Emergency(Settings):
    """The care policy's alarm limits, but for a high pulse: a driver may have just been loading."""

    hr_low: float = Field(default=35, ge=20, le=60)
    hr_high: float = Field(default=160, ge=100, le=240)
    spo2_low: float = Field(default=85, ge=50, le=95)
    sbp_low: float = Field(default=80, ge=50, le=110)
    glucose_low: float = Field(default=54, ge=40, le=110)


class VehicleSettings(Settings):
    """The table `[plugins.vehicle]`."""

    drivers: list[str] = []
    """Wearer ids or names; `*` matches anything."""
    name: Annotated[str, Field(min_length=1, max_length=80)] = "Vehicle"
    gps: str | None = None
    """The wearer whose `ground_speed` is the vehicle's. The default is gpsd's device."""
    silence_means_off: bool = False
    """For a bus that falls silent at key-off before it has reported the engine stopped."""

    threshold: Annotated[float, Field(gt=0, le=1)] = 0.7
    hold_s: Seconds = 10
    warn_s: Seconds = 60
    pull_over_s: Seconds = 300
    step_s: Seconds = 120
    recover_s: Seconds = 600
    break_s: Seconds = 900
    rest_s: Seconds = 1800
    limit_kph: Annotated[int, Field(ge=50, le=130)] = 80
    """Never so low that it would amount to a stop on a fast road."""
    emergency: Emergency = Emergency()

    buzzer: str | None = None
    dispatchers: list[Contact] = []
    limiter: str | None = None
    interlock: str | None = None
    false_accept: FalseAccept = 0.03
    restart_s: Seconds = 180
    """After a stall, or a stop at lights, the engine may be restarted unchecked for this long."""
    driver_may_override: bool = True


def _devices(config: Config) -> list[str | None]:
    """The ids under which the CAN bus and the GPS report."""
    # An outside plugin may have had a table's name first.
    can, gpsd, vehicle = (dict(config.settings(n, AnyTable)) for n in ("can", "gpsd", "vehicle"))
    gps = (vehicle.get("gps") or gpsd.get("device")) if vehicle.get("drivers") else None
    return [id if isinstance(id, str) else None for id in (can.get("device"), gps)]


def vehicle_ids(config: Config) -> set[str]:
    """The ids that are a vehicle and no person, unless someone has paired them."""
    return {id for id in _devices(config) if id}


def speed_sources(config: Config, settings: VehicleSettings) -> tuple[str | None, str | None]:
    bus, gps = _devices(config)
    if not (bus or gps):
        raise VitalgateError("plugins.vehicle needs a speed: [plugins.can], [plugins.gpsd] or gps")
    if settings.interlock and not bus:
        raise VitalgateError(
            "plugins.vehicle.interlock needs [plugins.can]: GPS cannot prove a stopped engine"
        )
    return bus, gps
