"""The device classes that are passed on. Home Assistant rejects an entity whose class it lacks."""

_LENGTH = {"mm", "cm", "m", "km", "in", "ft", "yd", "mi"}
_PRESSURE = {"Pa", "hPa", "kPa", "bar", "mbar", "mmHg", "inHg", "psi"}

SENSOR_UNITS = {
    "atmospheric_pressure": _PRESSURE,
    "battery": {"%"},
    "blood_glucose_concentration": {"mg/dL", "mmol/L"},
    "carbon_dioxide": {"ppm"},
    "carbon_monoxide": {"ppm"},
    "conductivity": {"S/cm", "mS/cm"},
    "current": {"A", "mA"},
    "distance": _LENGTH,
    "duration": {"ms", "s", "min", "h", "d"},
    "frequency": {"Hz", "kHz"},
    "humidity": {"%"},
    "illuminance": {"lx"},
    "moisture": {"%"},
    "power": {"W", "kW"},
    "pressure": _PRESSURE,
    "signal_strength": {"dB", "dBm"},
    "sound_pressure": {"dB", "dBA"},
    "speed": {"m/s", "km/h", "mph", "kn", "ft/s"},
    "temperature": {"°C", "°F", "K"},
    "voltage": {"V", "mV"},
    "weight": {"mg", "g", "kg", "oz", "lb", "st"},
}
"""Classes that can be a measurement, each with units that Home Assistant takes for it."""

BINARY_CLASSES = {
    *("battery", "battery_charging", "carbon_monoxide", "cold", "connectivity", "door"),
    *("garage_door", "gas", "heat", "light", "lock", "moisture", "motion", "moving", "occupancy"),
    *("opening", "plug", "power", "presence", "problem", "running", "safety", "smoke", "sound"),
    *("tamper", "update", "vibration", "window"),
}
