"""Small matrices applied to large states. A state has the axes (row, batch, 4**wires)."""

from collections.abc import Sequence

import numpy as np

from ..algebra.pauli import kron


def apply(state: np.ndarray, matrix: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """Apply a matrix, or one for each batch entry, to wires given by ascending position."""
    rows, batch, _ = state.shape
    size = matrix.shape[-1]
    if axes[-1] - axes[0] != len(axes) - 1:
        moved, undo = _to_the_end(state, axes)
        result = moved.reshape(rows, batch, -1, size) @ matrix.swapaxes(-1, -2)
        return result.reshape(moved.shape).transpose(undo).reshape(state.shape)
    inner = state.shape[2] // (4 ** axes[0] * size)
    if inner == 4 and size == 4:  # one larger product beats very many tiny ones
        matrix, size, inner = kron(matrix, np.eye(4)), 16, 1
    if inner > 1:
        stacked = matrix if matrix.ndim == 2 else matrix[:, None]
        return (stacked @ state.reshape(rows, batch, -1, size, inner)).reshape(state.shape)
    shape = (-1, size) if matrix.ndim == 2 else (rows, batch, -1, size)
    return (state.reshape(shape) @ matrix.swapaxes(-1, -2)).reshape(state.shape)


def apply_by_row(state: np.ndarray, matrices: np.ndarray, axis: int) -> np.ndarray:
    """Apply each row's own 4×4 matrix to one wire."""
    inner = state.shape[2] // 4 ** (axis + 1)
    if inner == 1:
        return (state.reshape(len(state), -1, 4) @ matrices.swapaxes(1, 2)).reshape(state.shape)
    return (matrices[:, None] @ state.reshape(len(state), -1, 4, inner)).reshape(state.shape)


def matrix_gradient(cotangent: np.ndarray, state: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """The gradient of ``cotangent · apply(state, M)`` in M, for each batch entry."""
    rows, batch, _ = state.shape
    size = 4 ** len(axes)
    inner = state.shape[2] // 4 ** (axes[-1] + 1)
    if axes[-1] - axes[0] == len(axes) - 1 and inner >= 16:
        left, right = (array.reshape(rows, batch, -1, size, inner) for array in (cotangent, state))
        return (left @ right.swapaxes(3, 4)).sum(axis=(0, 2))
    left, right = (_to_the_end(array, axes)[0].reshape(rows, batch, -1, size) for array in (cotangent, state))
    return (left.swapaxes(2, 3) @ right).sum(axis=0)


def _to_the_end(state: np.ndarray, axes: Sequence[int]) -> tuple[np.ndarray, list[int]]:
    wires = (state.shape[2].bit_length() - 1) // 2
    order = [0, 1, *(2 + axis for axis in range(wires) if axis not in axes), *(2 + axis for axis in axes)]
    return state.reshape(*state.shape[:2], *[4] * wires).transpose(order), np.argsort(order).tolist()


def embed(matrix: np.ndarray, positions: Sequence[int], wires: int) -> np.ndarray:
    """A matrix on some of a block's wires, in any order, as a matrix on all of them."""
    rest = [position for position in range(wires) if position not in positions]
    if rest:
        matrix = kron(matrix, np.eye(4 ** len(rest)))
    return _reordered(matrix, np.argsort([*positions, *rest]).tolist())


def unembed(gradient: np.ndarray, positions: Sequence[int], wires: int) -> np.ndarray:
    """The transpose of `embed`."""
    rest = [position for position in range(wires) if position not in positions]
    size, other = 4 ** len(positions), 4 ** len(rest)
    split = _reordered(gradient, [*positions, *rest]).reshape(*gradient.shape[:-2], size, other, size, other)
    return np.trace(split, axis1=-3, axis2=-1)


def _reordered(matrix: np.ndarray, order: list[int]) -> np.ndarray:
    if order == sorted(order):
        return matrix
    axes = [0, *(1 + axis for axis in order), *(1 + len(order) + axis for axis in order)]
    return matrix.reshape(-1, *[4] * 2 * len(order)).transpose(axes).reshape(matrix.shape)
