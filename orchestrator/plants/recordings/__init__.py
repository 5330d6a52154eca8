"""Recorded files: reading those that people have, and writing ours."""
