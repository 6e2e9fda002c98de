"""How often to probe each path, so that the probes say the most about the value that is wanted.

An error δ in the paths' decays moves a string's value by Σ c δ. Paths share their sources of error, so a probe of one
path also tells of others, and a probe of a faint path tells little. The shares of the probes that leave Σ c δ the least
variance form a Bayesian c-optimal design. At that optimum each path's share is proportional to the size of its weight
in the best linear estimate, and the multiplicative algorithm repeats that step.
"""

import numpy as np
from scipy import linalg, sparse

from ..twirling.cliffords import Floats
from .fit import Posterior

_FIRST_POWER = 0.6  # the search starts from each path's share of Σ c², to this power
_STEPS = 4  # more gain under a percent, and leave few paths on which to test the model
_FAINTEST, _LEAST_VARIANCE = 1e-3, 1e-3


def probe_chances(
    shares: Floats, amplitudes: Floats, decays: sparse.csr_array, posterior: Posterior, shots: float
) -> Floats:
    """By (string, path), the chance that a probe of the string follows the path. Each string is designed for alone.

    Args:
        shares: `Ensemble.weights`.
        amplitudes: likely ones, by (draw, string, path).
        decays: as `CircuitRates.decays` gives them.
        posterior: only its most likely rates are used, since earlier probes lose their worth as the device drifts.
        shots: about how many shots of probes each string will get.
    """
    chances, paths = shares**_FIRST_POWER, shares.shape[1]
    for string, own in enumerate(chances):
        real = np.flatnonzero(own)  # the others are padding
        if len(real) > 1:
            own[real] = _improved(
                own[real], amplitudes[:, string, real], decays[string * paths + real], posterior, shots
            )
    return chances / chances.sum(axis=1, keepdims=True)


def _improved(
    chances: Floats, amplitudes: Floats, decays: sparse.csr_array, posterior: Posterior, shots: float
) -> Floats:
    covariance = posterior.prior_covariance(decays)
    squares = np.maximum(np.exp(-(decays @ posterior.factors)), _FAINTEST) ** 2
    information = shots * squares / np.maximum(1 - squares, _LEAST_VARIANCE)  # of a path's decay, if it had every shot
    with_value = covariance @ amplitudes.T
    for _ in range(_STEPS):
        roots = np.sqrt(information * chances / chances.sum())[:, None]
        factor = linalg.cho_factor(roots * covariance * roots.T + np.eye(len(roots)), check_finite=False)
        weights = roots * linalg.cho_solve(factor, roots * with_value, check_finite=False)
        chances = np.linalg.norm(weights, axis=1) / np.sqrt(information) + 1e-100
    return chances
