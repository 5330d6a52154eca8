"""Readers of files that hold a tree of arrays: MAT, HDF5 and MDF."""
