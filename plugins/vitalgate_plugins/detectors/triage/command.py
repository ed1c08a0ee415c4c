"""The entry point, until the package is installed again."""

from vitalgate_plugins.triage.command import triage as triage
