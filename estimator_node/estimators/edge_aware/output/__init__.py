"""A row of estimates for each sample, and a run's health."""
