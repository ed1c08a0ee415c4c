"""The entry point, until the package is installed again."""

from vitalgate_plugins.triage.scores import vitalgate_detectors as vitalgate_detectors
