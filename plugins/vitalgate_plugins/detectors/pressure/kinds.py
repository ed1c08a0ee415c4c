"""What the pressure plugin reports, and what it can be told."""

from typing import NamedTuple, Self

from pydantic import Field, model_validator

from vitalgate.api import Chart, Combine, Form, Kind, Settings

WINDOW_S = 6.0
MIN_PULSE_PRESSURE = 10

DBP = Kind(
    "dbp",
    label="Diastolic pressure",
    unit="mmHg",
    valid_s=900,
    digits=0,
    device_class="pressure",
    loinc="8462-4",
    chart=Chart(section="heart", place=35),
    combine=Combine(normal=(60, 85)),
)
PTT = Kind("ptt", label="Pulse transit time", unit="ms", valid_s=30, digits=1)
TRANSIT = Kind("pulse_transit", label="Pulse transit", valid_s=WINDOW_S / 2, internal=True)
"""Its value is a `Transit`."""
# None of these has a LOINC code, so that no record takes one for a measurement.
STIFFNESS = Kind("stiffness", label="Arterial stiffness index", unit="m/s", valid_s=120, digits=2)
SBP_ESTIMATE = Kind(
    "sbp_estimate", label="Systolic estimate (experimental)", unit="mmHg", valid_s=30, digits=0
)
DBP_ESTIMATE = Kind(
    "dbp_estimate", label="Diastolic estimate (experimental)", unit="mmHg", valid_s=30, digits=0
)
BP_TREND = Kind("bp_trend", label="Pressure trend (experimental)", valid_s=120)


class Transit(NamedTuple):
    """A transit is the time from a heartbeat to its pulse, and how it was measured."""

    ms: float
    route: str
    """How and on which devices it was timed. Times by different routes cannot be compared."""
    jolt_g: float | None = None
    one_clock: bool = True
    """Both ends come from one device. Between two, the clocks' offset is part of the time."""


class PressureSettings(Settings):
    """This is the table `[plugins.pressure]`."""

    calibration_h: float = Field(default=24, gt=0, le=24 * 30)
    path_m: float = Field(default=0.8, ge=0.2, le=1.5)
    """From the heart to the pulse sensor."""


class CuffForm(Settings):
    """This form takes a cuff's reading."""

    sbp: float = Field(title="Systolic, mmHg", ge=50, le=280)
    dbp: float = Field(title="Diastolic, mmHg", ge=20, le=180)

    @model_validator(mode="after")
    def _systolic_is_higher(self) -> Self:
        if self.sbp - self.dbp < MIN_PULSE_PRESSURE:
            raise ValueError(f"sbp must be at least {MIN_PULSE_PRESSURE} mmHg above dbp")
        return self


CUFF = Form("cuff", CuffForm, label="Calibrate pressure with a cuff", own=True)
