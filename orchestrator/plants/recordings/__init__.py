"""Recorded files as the plant."""
