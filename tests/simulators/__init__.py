"""Simulated signals that only tests, benchmarks and training use."""
