"""Failed switches, and whether the estimates can be trusted."""
