"""Shots of words whose joint distribution is out of reach.

Each word gets shots of its own, with two outcomes. Its mean and its variance are right, and the correlation between
words is left out.
"""

from dataclasses import dataclass

import numpy as np

from .features import Features


@dataclass(frozen=True)
class Tally:
    """What one circuit showed, for one entry of a batch.

    Attributes:
        frequencies: of each outcome of its ancillas.
        means: the features given each outcome, with the axes (outcome, variant, word).
        spreads: how far the features move with one standard deviation of their word, with the same axes.
    """

    frequencies: np.ndarray
    means: np.ndarray
    spreads: np.ndarray

    @staticmethod
    def of(exact: np.ndarray, features: Features, shots: int | None, rng: np.random.Generator) -> "Tally":
        """``exact`` has the mean features together with each outcome, on the axes of ``means``."""
        chances = exact[:, 0, 0]
        means = exact / np.where(np.abs(chances) > 1e-12, chances, np.inf)[:, None, None]
        if shots is None:
            return Tally(chances, means, np.zeros(means.shape))
        counts = rng.multinomial(shots, np.maximum(chances, 0) / np.maximum(chances, 0).sum())
        lowest, slopes = features.as_two_outcomes
        expected = np.clip((means[:, 0] - lowest) / (1 - lowest), 0, 1)
        seen = rng.binomial(counts[:, None], expected) / np.maximum(counts[:, None], 1)
        return Tally(
            counts / shots,
            means + (seen - expected)[:, None] * slopes,
            np.sqrt(seen * (1 - seen))[:, None] * slopes,
        )

    @property
    def sums(self) -> np.ndarray:
        """The mean features together with each outcome, with the axes (outcome, feature)."""
        return self.frequencies[:, None] * self.means.reshape(len(self.means), -1)

    def influences(self, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points with these means and variances, for `variance.variances`. ``slopes``: (outcome, number, feature)."""
        slopes = slopes.reshape(*slopes.shape[:2], *self.means.shape[1:]).swapaxes(0, 1)
        centres = (slopes * self.means).sum(axis=(2, 3))
        spreads = np.linalg.norm((slopes * self.spreads).sum(axis=2), axis=2)
        return np.concatenate([centres - spreads, centres + spreads], axis=1), np.tile(self.frequencies / 2, 2)
