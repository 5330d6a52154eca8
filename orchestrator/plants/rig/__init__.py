"""Real-time rigs: their wire formats, their links, and an emulator of them."""
