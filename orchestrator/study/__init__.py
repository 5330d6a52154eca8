"""Studies of many runs: sweeps, and the paper reproduced."""
