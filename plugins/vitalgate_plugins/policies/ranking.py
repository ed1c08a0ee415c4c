"""The entry point, until the package is installed again."""

from vitalgate_plugins.triage.ranking import vitalgate_policies as vitalgate_policies
