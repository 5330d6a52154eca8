"""Closed-loop balancing from estimates alone."""
