"""The one loop that NumPy cannot do quickly."""

import numpy as np
from numba import njit

_TILE = 16


@njit(cache=True, fastmath=True, nogil=True)
def add_sandwich(
    result: np.ndarray,
    matrix: np.ndarray,
    left_starts: np.ndarray,
    left_columns: np.ndarray,
    left_values: np.ndarray,
    right_starts: np.ndarray,
    right_columns: np.ndarray,
    right_values: np.ndarray,
) -> None:
    """result += Σ L · matrix · Rᵀ, with the Ls and the Rs each stacked in one CSR matrix.

    Rows go in tiles that stay in the cache. A tile is turned between the two products, so that both
    inner loops run along memory.
    """
    height, width = matrix.shape
    tile = np.empty((_TILE, width + 8))  # padded, as power-of-two strides collide in the cache
    turned = np.empty((width, _TILE))
    total = np.empty((width, _TILE))
    for top in range(0, height, _TILE):
        total[:] = 0.0
        for term in range((len(left_starts) - 1) // height):
            tile[:] = 0.0
            for offset in range(_TILE):
                row, line = term * height + top + offset, tile[offset]
                for entry in range(left_starts[row], left_starts[row + 1]):
                    value, source = left_values[entry], matrix[left_columns[entry]]
                    for column in range(width):
                        line[column] += value * source[column]
            for column in range(width):
                for offset in range(_TILE):
                    turned[column, offset] = tile[offset, column]
            for column in range(width):
                row = term * width + column
                for entry in range(right_starts[row], right_starts[row + 1]):
                    value, other = right_values[entry], np.uint64(right_columns[entry])
                    for offset in range(_TILE):
                        total[column, offset] += value * turned[other, offset]
        for offset in range(_TILE):
            for column in range(width):
                result[top + offset, column] += total[column, offset]
