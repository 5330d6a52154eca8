"""The converter: its parameters, its modulation and its switched model in C."""
