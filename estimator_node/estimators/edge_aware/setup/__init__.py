"""The filter's constants, and where each state lies."""
