"""One run: its loop, its closed loop, its pacing and its books."""
