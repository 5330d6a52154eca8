"""Find the offset and drift between the clocks of several recordings."""
