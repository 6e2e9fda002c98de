"""Guesses of what the device will measure, from the Pauli paths that were drawn. They serve forecasts alone.

The amplitudes of the drawn paths are known. Those of the others are not, and get typical sizes. So a guess is exact for
a circuit with few paths, and falls back on the prior for one that scrambles.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..learning.paths import Ensemble, mixture_of, priority_sample
from ..twirling.cliffords import Floats
from .prior import usual_spreads

_TYPICAL_VALUE = 0.6
_LEAST_PAIRS, _MOST_PAIRS, _PATHS_A_PAIR, _LEAST_PATHS, _MOST_PATHS = 16, 128, 64, 16, 512
_LARGEST_LOG = 100.0


def guessed_values(ensemble: Ensemble) -> Floats:
    """Each string's noiseless value: that of its drawn paths, and a typical one as far as they miss others."""
    seen = ensemble.amplitudes.sum(axis=1)
    signs = np.where(ensemble.unseen < 0.5, np.sign(seen), 1)
    return np.clip(seen + signs * _TYPICAL_VALUE * np.sqrt(ensemble.unseen), -1, 1)


def guessed_amplitudes(ensemble: Ensemble, draws: int, caution: float, rng: np.random.Generator) -> Floats:
    """By (draw, string, path), likely amplitudes that add up to `guessed_values`.

    Each path has its own amplitude, and a random part for the paths that it stands for. ``caution`` widens that part.
    """
    shares, unseen = ensemble.weights, ensemble.unseen[:, None]
    missing = guessed_values(ensemble) - ensemble.amplitudes.sum(axis=1)
    means = ensemble.amplitudes + missing[:, None] * ensemble.unseen_weights / np.maximum(unseen, 1e-300)
    scatter = caution * usual_spreads(shares * unseen, ensemble.unseen_weights) * rng.normal(size=(draws, *means.shape))
    return means + scatter - scatter.sum(axis=2, keepdims=True) * shares


class StringCovariances:
    """How the Pauli strings of one basis scatter together from shot to shot, summed over the results that hold them.

    For a sum of n strings, that can make the variance n times as large, or next to nothing. There are two causes. One
    error can flip several strings, and the noiseless state itself can have ⟨PQ⟩ ≠ ⟨P⟩⟨Q⟩. Both methods take each
    string's typical decay, and give what the pairs add to the variance of one shot, once it is rescaled by that decay.

    Args:
        strings: their factors, by (string, measured bit).
        coefficients: their weights, by (result, string).
        hits: whether each error flips each of the ensemble's paths, by (path, error).
        rates: those of the errors. Only their proportions matter.
        draw: as `PathSampler.draw`, for the products PQ. They get about ``paths`` paths in all.
    """

    def __init__(
        self,
        strings: NDArray[np.bool_],
        coefficients: Floats,
        ensemble: Ensemble,
        hits: sparse.csr_array,
        rates: Floats,
        draw: Callable[[NDArray[np.bool_], int, np.random.Generator], Ensemble],
        paths: int,
        rng: np.random.Generator,
    ) -> None:
        self._strings, self._draw, self._paths, self._rng = strings, draw, paths, rng
        self._values, self._unseen = ensemble.amplitudes.sum(axis=1), ensemble.unseen
        products = coefficients.T @ coefficients
        self._pairs = np.argwhere(np.triu(np.abs(products) > 1e-9 * products.max(), 1))
        first, second = self._pairs.T
        self._weights, self._overlaps = 2 * products[first, second], np.zeros(len(first))
        if len(first):
            flipped = (mixture_of(ensemble.weights) @ hits).astype(np.float32).toarray()
            totals = flipped @ rates.astype(np.float32) + 1e-30
            flipped *= np.sqrt(rates)
            # The rate of the errors that flip both strings, over that of the errors that flip one.
            self._overlaps = (flipped @ flipped.T)[first, second] / np.sqrt(totals[first]) / np.sqrt(totals[second])

    def from_errors(self, decays: Floats) -> float:
        return float(self._weights * self._values[self._pairs].prod(axis=1) @ (self._gains(decays) - 1))

    def from_the_state(self, decays: Floats) -> float:
        return float(self._weights * self._noiseless @ self._gains(decays))

    def _gains(self, decays: Floats) -> Floats:
        """The fidelity of PQ over the product of those of P and Q. An error that flips both leaves PQ alone."""
        return np.exp(np.minimum(2 * self._overlaps * np.sqrt(decays[self._pairs].prod(axis=1)), _LARGEST_LOG))

    @cached_property
    def _noiseless(self) -> Floats:
        """⟨PQ⟩ − ⟨P⟩⟨Q⟩ for a random sample of the pairs, scaled up to stand for all of them, and 0 for the rest."""
        found = np.zeros(len(self._pairs))
        if not self._overlaps.any():  # strings whose paths never meet are independent
            return found
        count = min(max(self._paths // _PATHS_A_PAIR, _LEAST_PAIRS), _MOST_PAIRS)
        (chosen,), (scales,) = priority_sample(np.abs(self._weights * self._overlaps**0.5)[None], count, self._rng)
        pairs, paths = self._pairs[chosen], min(max(self._paths // len(chosen), _LEAST_PATHS), _MOST_PATHS)
        products = self._draw(np.logical_xor.reduce(self._strings[pairs], axis=1), paths, self._rng)
        covariances = products.amplitudes.sum(axis=1) - self._values[pairs].prod(axis=1)
        # The paths that were not drawn could explain a small one, and over many pairs such mistakes would add up.
        is_clear = covariances**2 > 4 * (products.unseen + self._unseen[pairs].sum(axis=1))
        found[chosen] = scales * covariances * is_clear
        return found
