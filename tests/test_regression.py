"""The weights of circuits with insertions, on made-up paths whose sums can be written down."""

from itertools import product

import numpy as np
import pytest

from pennylane_qnec.pec.prior import likely_spreads
from pennylane_qnec.pec.regression import PathRegression

RATES = np.array([0.12, 0.05, 0.2])
# Each is a path, by the errors that flip it, or a set of insertions.
PATTERNS = np.array(list(product((0, 1), repeat=3)))
FIDELITIES = np.exp(-2 * PATTERNS @ RATES)
AMPLITUDES = np.array([0.7, 0.25, -0.2, 0.1, 0.15, -0.05, 0.02, -0.1])
SIGNS = 1.0 - 2 * (PATTERNS @ PATTERNS.T % 2)
VALUES = SIGNS @ (AMPLITUDES * FIDELITIES)


def regression(insertions, shots, paths=slice(None)):
    shares = AMPLITUDES[paths] ** 2 / (AMPLITUDES[paths] ** 2).sum()
    signs = SIGNS[None, insertions, paths]
    return PathRegression(signs, FIDELITIES[None, paths], shares[None], 0 * shares[None], shots, shots, 1.0)


def test_with_many_shots_the_regression_cancels_the_noise_and_finds_the_amplitudes():
    fit = regression(np.arange(1, 8), 1e9)
    assert fit.weights(np.ones((1, 8))) @ VALUES == pytest.approx(AMPLITUDES.sum(), abs=1e-5)
    assert fit.amplitudes(VALUES[None])[0] == pytest.approx(AMPLITUDES, abs=1e-5)


def test_with_few_shots_it_trades_a_little_bias_for_less_variance():
    exact, fit = regression(np.arange(1, 8), 1e9), regression(np.arange(1, 8), 300)
    exact_weights, weights = exact.weights(np.ones((1, 8))), fit.weights(np.ones((1, 8)))
    assert fit.variances(weights) < 0.7 * fit.variances(exact_weights)
    assert 0 < abs(weights @ VALUES - AMPLITUDES.sum()) < fit.variances(weights) ** 0.5


def test_with_no_insertions_it_is_the_raw_value_over_the_typical_fidelity():
    typical = AMPLITUDES**2 @ FIDELITIES / (AMPLITUDES @ AMPLITUDES)
    assert regression(np.arange(0), 1e9).weights(np.ones((1, 8)))[0, 0] == pytest.approx(1 / typical, rel=2e-3)


def test_the_series_stays_free_of_bias_however_few_paths_the_regression_knows():
    """The mean is taken over every way to draw three circuits."""
    exact = np.linalg.solve(SIGNS, 1 / FIDELITIES)
    chances, mean = np.abs(exact[1:]) / np.abs(exact[1:]).sum(), 0.0
    for drawn in map(np.array, product(range(1, 8), repeat=3)):
        inserted = exact[drawn] / chances[drawn - 1] / 3
        weights = regression(drawn, 1e4, slice(3)).unbiased(exact[:1], inserted[None], np.ones((1, 3)))
        mean += chances[drawn - 1].prod() * (weights @ VALUES[[0, *drawn]])
    assert mean == pytest.approx(AMPLITUDES.sum(), abs=1e-9)


@pytest.mark.parametrize(("narrow", "broad"), [(0.1, 0), (1.0, 0), (0.3, 0.11), (1.0, 3.0)])
@pytest.mark.parametrize("circuits", [150, 400])
def test_the_values_show_which_prior_their_amplitudes_came_from(narrow, broad, circuits):
    rng, sizes = np.random.default_rng(0), np.geomspace(1, 1e-5, 200)
    shares, broad_shares = (own[None] / own.sum() for own in (sizes**2, sizes**0.7))
    spreads = np.sqrt(narrow**2 * shares + broad**2 * broad_shares)
    seen = 100 * rng.choice([-1.0, 1.0], (1, circuits, 200))
    values = seen @ (0.8 * shares + spreads * rng.normal(size=200))[0] + rng.normal(size=circuits)
    assert likely_spreads(seen, values, shares, broad_shares) == pytest.approx(spreads, rel=0.1, abs=1e-6)


def test_paths_that_were_not_drawn_do_not_make_many_shots_worse_than_few():
    """The regression knows 100 of 2,000 paths, and has about as many circuits, with which it could fit them exactly."""
    rng, errors = np.random.default_rng(0), {200: [], 2e6: []}
    flips = rng.random((2000, 60)) < 0.2
    fidelities, shares = np.exp(-0.06 * flips.sum(axis=1)), np.full((1, 100), 0.01)
    for _ in range(30):
        amplitudes = 0.7 / 2000 + rng.normal(size=2000) * 0.3 / 2000**0.5
        signs = 1.0 - 2 * ((rng.random((100, 60)) < 0.03).astype(int) @ flips.T % 2)
        exact = np.vstack([np.ones(2000), signs]) @ (amplitudes * fidelities)
        for shots, own in errors.items():
            values = exact + rng.normal(size=101) / np.sqrt([50 * shots, *[shots] * 100])
            fit = PathRegression(
                signs[None, :, :100], fidelities[None, :100], shares, 0.95 * shares, 50 * shots, shots, 1, values[None]
            )
            own.append(fit.weights(np.ones((1, 100)))[0] @ values - amplitudes.sum())
    assert np.linalg.norm(errors[2e6]) < 1.3 * np.linalg.norm(errors[200])
