"""Each file format's reader and writer. `table.py` lists them."""
