"""The product of two matrices. No compiler makes quick code of a plain loop for it.

So its C is written by hand, in translation/products.h. Each element's terms are summed in order,
there as here, so that the width of the vector instructions changes no bit.
"""

import numpy as np
from numpy.typing import NDArray

from estimator_node.kernels.calling import kernel
from estimator_node.kernels.plain import as_array

Matrix = NDArray[np.float64]

TILE_ROWS, TILE_COLUMNS = 4, 16
"""It is quickest for multiples of these."""


@kernel
def multiply_add(
    total: Matrix,
    scale: float,
    left: Matrix,
    first: int,
    transposed: bool,
    right: Matrix,
    column: int,
    end: int,
) -> None:
    """total += scale·A·right from `column` up to `end`. A is `left[:, first:]`, or its transpose.

    A and `right` may have more rows and columns than are needed. `total` overlaps neither.
    """
    A = as_array(left)[:, first:]
    A, sums = A.T if transposed else A, np.zeros((len(total), end - column))
    for k, row in enumerate(as_array(right)):
        sums += np.outer(A[: len(sums), k], row[column:end])
    as_array(total)[:, column:end] += scale * sums
