"""When modules switched."""
