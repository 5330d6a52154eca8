"""Scenarios: what to simulate or measure, and what to do with it."""
