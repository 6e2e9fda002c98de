"""How widely the amplitudes of a Pauli string's paths scatter, as the device's own values show it.

If the signs of small paths are random, a group of them adds up to about the root of its share of Σ c². That is the
*narrow* prior. Its width is about 0.1 for a state that hardly changes, and up to 1 for others. In circuits with
structure, such as Trotter steps, many paths that are too small to be drawn have one sign, and add up to more. The
*broad* prior allows for that. Too wide a prior costs shot noise, so a few are mixed by their marginal likelihood. This
is empirical Bayes.
"""

import numpy as np
from scipy import special

from ..twirling.cliffords import Floats

VALUE_SPREAD = 3.0  # the prior's width for the string's value, which is wide enough not to shrink it
# Each candidate has a narrow width, a broad width, and a chance before any value is seen.
_NARROW, _BROAD, _CHANCES = np.array(
    [
        [0.1, 0, 0.2],
        [0.2, 0, 0.25],
        [0.45, 0, 0.25],
        [1.0, 0, 0.15],
        [0.2, 0.07, 0.075],
        [0.3, 0.11, 0.075],
        [1.0, 3.0, 1e-5],  # after many small rotations, the undrawn paths can carry much of the value on a tiny Σ c²
    ]
).T
_USUAL_NARROW, _USUAL_BROAD = 0.3, 0.12


def usual_spreads(shares: Floats, unseen_shares: Floats) -> Floats:
    """The standard deviation of each amplitude before any value is seen. The arguments are as in `Ensemble`."""
    return np.sqrt(_USUAL_NARROW**2 * shares + _USUAL_BROAD**2 * unseen_shares)


def likely_spreads(seen: Floats, values: Floats, shares: Floats, unseen_shares: Floats) -> Floats:
    """The same, once the device's values are known.

    Args:
        seen: how each path enters each circuit's value, by (string, circuit, path).
        values: the device's, by (string, circuit). Both are scaled so that a value's noise has the variance 1.
    """
    table = np.concatenate([seen, values[..., None]], axis=2)
    if table.shape[1] > table.shape[2]:  # fewer rows hold the same information
        table = np.asarray(np.linalg.qr(table, mode="r"))
    seen, values = table[..., :-1], table[..., -1:]
    typical = VALUE_SPREAD * seen @ shares[..., None]
    common = typical @ typical.mT + np.eye(seen.shape[1])
    narrow, broad = ((seen * own[:, None]) @ seen.mT for own in (shares, unseen_shares))
    logs = [
        _log_likelihoods(values, common + a**2 * narrow + b**2 * broad) for a, b in zip(_NARROW, _BROAD, strict=True)
    ]
    chances = special.softmax(np.transpose(logs) + np.log(_CHANCES), axis=1)
    return np.sqrt((chances @ _NARROW**2)[:, None] * shares + (chances @ _BROAD**2)[:, None] * unseen_shares)


def _log_likelihoods(values: Floats, covariance: Floats) -> Floats:
    """The Cholesky factor of the covariance with the values as its border has the whitened values in its last row."""
    corner = 1 + 2 * values.mT @ values  # any number that keeps the matrix positive definite
    root = np.linalg.cholesky(np.block([[covariance, values], [values.mT, corner]]))
    return -(root[:, -1, :-1] ** 2).sum(axis=1) / 2 - np.log(root.diagonal(axis1=1, axis2=2)[:, :-1]).sum(axis=1)
