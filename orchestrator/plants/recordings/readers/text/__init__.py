"""Readers of tables in text: CSV, LVM and PSCAD's output."""
