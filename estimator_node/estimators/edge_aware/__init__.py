"""The default estimator. docs/estimators.md derives it."""
