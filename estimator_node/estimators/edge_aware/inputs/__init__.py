"""Which samples to believe."""
