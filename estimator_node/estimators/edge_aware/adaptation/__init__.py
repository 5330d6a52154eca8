"""When parameters must be learnt again."""
