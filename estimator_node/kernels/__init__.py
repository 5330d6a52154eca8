"""Kernels: plain Python that runs as C, on a node and on a user's processor.

See docs/kernels.md.
"""

from estimator_node.kernels.calling import as_plain_python, kernel
from estimator_node.kernels.marking import Unshared
from estimator_node.kernels.records import Count, Record, Records, one_record, record_type

__all__ = [
    "Count",
    "Record",
    "Records",
    "Unshared",
    "as_plain_python",
    "kernel",
    "one_record",
    "record_type",
]
