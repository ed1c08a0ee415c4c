"""Keeps the daemon running, and says how it is doing."""
