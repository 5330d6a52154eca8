"""Run folders: writing them, reading them, and judging what they hold."""
