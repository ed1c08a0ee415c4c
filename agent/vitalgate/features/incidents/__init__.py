"""Incidents: who is in one, the record of each casualty, and handing it over."""
