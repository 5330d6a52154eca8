"""Estimators outside Python: ours written as C or an FMU, and a user's read from either."""
