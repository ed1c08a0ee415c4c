"""The Fleet and Drive pages. They show the vehicle policy's view, and need no routes."""

from vitalgate.web.feature import Feature

DRIVING = Feature(name="driving", package=__name__)
