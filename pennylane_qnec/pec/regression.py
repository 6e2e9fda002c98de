"""The weights of circuits with insertions, from a ridge regression on sampled Pauli paths.

With insertions s, a Pauli string has the value y(s) = Σ c f χ(s) over its paths, where c is a path's amplitude, f its
fidelity, and χ(s) = ±1 says whether it commutes with s. The ideal value is Σ c. So a weighted sum Σ w(s) y(s) is free
of bias if Σ w(s) f χ(s) = 1 on every path. Exact cancellation demands that even of the paths that carry next to
nothing, and pays for it with a variance that grows exponentially with the errors in the light cone.

Here the amplitudes are unknowns instead, which the device's values determine. Their prior is c = v·ω + σ·z, where ω is
the path's share of Σ c², v is unknown, z is a standard normal number for each path, and `prior` chooses the widths σ.
The posterior mean of Σ c is then the weighted sum with the least expected error. With σ = 0 it is the raw value over
the typical fidelity.
"""

from functools import cached_property

import numpy as np

from ..twirling.cliffords import Floats
from .prior import VALUE_SPREAD, likely_spreads, usual_spreads

_LEAST_NOISE = 0.05  # the variance of a shot
# Paths that were not drawn move each circuit's value in a way that the drawn ones cannot follow, and so act as noise.
# This is its size over the typical fidelity, if nearly all paths are such. Without it, many shots lead to overfitting.
_UNEXPLAINED = 0.12


class PathRegression:
    """The regression for several Pauli strings at once. The first axis of every array counts the strings.

    Circuit 0 stands for all the raw circuits together, and the others each have their own insertions.

    Args:
        signs: χ by (string, circuit with insertions, path).
        fidelities, shares, unseen_shares: f, ω and `Ensemble.unseen_weights`, by (string, path).
        raw_shots, shots: those of all the raw circuits, and those of each other circuit.
        caution: how many times more a bias matters than it would for a string alone, beside its shot noise.
        values: the device's, by (string, circuit). With them the prior's widths are chosen to suit those values.
            Without them, the weights do not depend on any value.
        stands_for: how many real circuits each of those with insertions stands for, in a forecast.
    """

    def __init__(
        self,
        signs: Floats,
        fidelities: Floats,
        shares: Floats,
        unseen_shares: Floats,
        raw_shots: float,
        shots: float,
        caution: float,
        values: Floats | None = None,
        stands_for: float = 1.0,
    ) -> None:
        self._shares, self._caution = shares, caution
        self._seen = np.concatenate([np.ones_like(fidelities[:, None]), signs], axis=1) * fidelities[:, None]
        values = values if signs.shape[1] else None
        of_shot = np.ones(len(shares)) if values is None else np.maximum(1 - (values**2).mean(axis=1), _LEAST_NOISE)
        noise = of_shot[:, None] / [raw_shots, *[shots] * signs.shape[1]]
        unexplained = (_UNEXPLAINED * (shares * fidelities).sum(axis=1)) ** 2 * unseen_shares.sum(axis=1)
        noise[:, 1:] += unexplained[:, None] / stands_for
        self._roots, self._of_shot = noise**-0.5, of_shot
        if values is None:
            spreads = usual_spreads(shares, unseen_shares)
        else:
            spreads = likely_spreads(self._seen * self._roots[..., None], values * self._roots, shares, unseen_shares)
        self._spreads = caution * spreads
        self._design = self._features(self._seen) * self._roots[..., None]
        self._gain = _ridge_gain(self._design)

    def _features(self, by_path: Floats) -> Floats:
        """Functions of the amplitudes, by (string, function, path), as functions of the prior's normal numbers."""
        return np.concatenate([VALUE_SPREAD * by_path @ self._shares[..., None], by_path * self._spreads[:, None]], 2)

    def weights(self, wanted: Floats) -> Floats:
        """By (string, circuit): the weights that best estimate Σ c·wanted, where ``wanted`` is by (string, path)."""
        return (self._gain @ self._features(wanted[:, None]).mT)[..., 0] * self._roots

    def variances(self, weights: Floats) -> Floats:
        """The noise of these weighted sums, over the variance of one shot."""
        return ((weights / self._roots) ** 2).sum(axis=1) / self._of_shot

    def bias(self, kept: Floats) -> Floats:
        """The size of the bias that the prior expects of an estimator which keeps this share of each path."""
        parts = self._features(kept[:, None] - 1)[:, 0]
        return np.hypot(parts[:, 0] / VALUE_SPREAD, np.linalg.norm(parts[:, 1:], axis=1) / self._caution)

    def kept(self, weights: Floats) -> Floats:
        """Σ w f χ by (string, path). It is 1 on a path that the weights restore in full."""
        return (weights[:, None] @ self._seen)[:, 0]

    def amplitudes(self, values: Floats, rng: np.random.Generator | None = None) -> Floats:
        """From the device's values by (string, circuit): the likeliest amplitudes, or with ``rng`` a random draw."""
        noise, pull = (rng.normal(size=own.shape) if rng else 0 * own for own in (values, self._gain[:, 0]))
        surprise = values * self._roots + noise - (self._design @ pull[..., None])[..., 0]
        numbers = pull + (surprise[:, None] @ self._gain)[:, 0]
        return VALUE_SPREAD * numbers[:, :1] * self._shares + numbers[:, 1:] * self._spreads

    def residuals(self, values: Floats, amplitudes: Floats) -> Floats:
        """The error with which the fit would predict each circuit, if that circuit were left out of it."""
        return (values - (self._seen @ amplitudes[..., None])[..., 0]) / self._freedom

    @cached_property
    def _freedom(self) -> Floats:
        """1 minus each circuit's leverage."""
        return np.maximum(1 - np.einsum("scf,scf->sc", self._gain, self._design), 1e-9)

    def unbiased(self, raw: Floats, inserted: Floats, kept: Floats) -> Floats:
        """Weights by (string, circuit) with the same mean as those of a series, and with less variance.

        The series weighs the raw circuit by ``raw`` and the others by ``inserted``, and keeps the share ``kept`` of
        each path on average. Each circuit's prediction by all the others is taken from its value, and the known mean of
        that prediction is added back. However poor the predictions are, this adds no bias.
        """
        weights = self.weights(kept - raw[:, None] * self._seen[:, 0])
        of_residuals = np.zeros_like(weights)
        of_residuals[:, 1:] = (inserted - weights[:, 1:] / max(inserted.shape[1], 1)) / self._freedom[:, 1:]
        predicted = self._gain @ (self._design.mT @ (of_residuals / self._roots)[..., None])
        weights += of_residuals - predicted[..., 0] * self._roots
        weights[:, 0] += raw
        return weights


def _ridge_gain(design: Floats) -> Floats:
    """D (DᵀD + 1)⁻¹, which equals (DDᵀ + 1)⁻¹ D. The smaller of the two matrices is inverted."""
    circuits, features = design.shape[1:]
    if circuits < features:
        return np.linalg.inv(design @ design.mT + np.eye(circuits)) @ design
    return design @ np.linalg.inv(design.mT @ design + np.eye(features))
