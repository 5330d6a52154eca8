"""The readers of each file format. `table.py` lists them."""
