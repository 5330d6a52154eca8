"""The bytes of a rig's frames, and which value in them is which signal."""
