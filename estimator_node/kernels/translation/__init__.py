"""From the kernels' subset of Python to C99.

Types flow from an entry's arguments and from the scalars' annotations. Whatever the C could not do
just as Python does is refused, with its file and line.
"""
