"""A control variate for the drawing of circuits.

With weights w, measured values m and forecast values f, the estimate is

    Σ_drawn w (m − f) + E[Σ_drawn w f].

The last term is known exactly, so the forecast cancels on average however wrong it is. Where it is right, the
drawing adds no error.
"""

from collections.abc import Sequence

import numpy as np

from ..expansion.group import Group
from .features import Features, bits_of


class Control:
    """In the terms of a basis's data: its outcomes or, if it ``is_wide``, its features.

    ``means`` are the forecasts of each circuit's corrected words, and ``total`` the mean of their weighted sum.
    """

    def __init__(
        self, group: Group, features: Features, means: Sequence[np.ndarray], total: np.ndarray, is_wide: bool
    ) -> None:
        if is_wide:
            self._as_data = np.eye(features.size)[-features.shape[1] :]
        else:
            table = features.of(bits_of(np.arange(2**features.bits), features.bits)).reshape(-1, *features.shape)
            self._as_data = np.linalg.pinv(table[:, 1:].sum(axis=1))
        self._weighted = [circuit.prompt_weight @ own for circuit, own in zip(group.circuits, means, strict=True)]
        orders = group.rows // group.bundles
        self._order = np.eye(orders)[min(group.sampled_from or 1, orders - 1)]
        self.offset = self._in_rows(total - np.sum(self._weighted, axis=0))

    def forecast(self, circuit: int) -> np.ndarray:
        """What `offset` takes away for one circuit, with the axes (row, outcome or feature)."""
        return self._in_rows(self._weighted[circuit])

    def _in_rows(self, by_bundle: np.ndarray) -> np.ndarray:
        return np.kron(by_bundle @ self._as_data, self._order[:, None])
