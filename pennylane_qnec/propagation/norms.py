"""Upper bounds on the operator norm of a Pauli sum."""

import math

import numpy as np

from . import kernels

MOST_PRODUCTS = 2e8  # of two terms, for one circuit: several seconds
_SQUARED_TERMS, _FEW_SQUARED_TERMS = 1024, 160  # before and after the products run out
_UNSQUARED = 0.005  # the share of a norm that the smallest terms may add, to be spared the squaring


class Norms:
    """A norm is at most the sum of the terms' sizes, and is the root of its square's, in which many terms cancel."""

    def __init__(self, squarings: int) -> None:
        self._squarings, self._products = squarings, 0

    def of(self, keys: np.ndarray, values: np.ndarray) -> float:
        """A bound above 1 may be loose."""
        return self._bound(keys, values, self._squarings)

    def _bound(self, keys: np.ndarray, values: np.ndarray, squarings: int) -> float:
        sizes = np.abs(values[:, 0])
        whole, least = float(sizes.sum()), float(np.linalg.norm(sizes))
        if not squarings or least >= 1:
            return whole
        largest = np.argsort(-sizes)
        rests = np.cumsum(sizes[largest[::-1]])[::-1]
        room = _SQUARED_TERMS if self._products < MOST_PRODUCTS else _FEW_SQUARED_TERMS
        count = min(int(np.count_nonzero(rests > _UNSQUARED * least)), room)
        if count < 2 or (rest := float(sizes[largest[count:]].sum())) >= 1:
            return whole
        self._products += count * (count + 1) // 2
        keys, values, count = kernels.square(keys[largest[:count]], values[largest[:count]])
        return math.sqrt(self._bound(keys[:count], values[:count], squarings - 1)) + rest
