"""Fitting T1 decays and Ramsey fringes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import least_squares

from ..errors import QnecError

_LEAST_POINTS = 12
_WORST_RELATIVE_ERROR = 0.3
_LEAST_SIGNAL = 10.0  # in standard deviations of the residual, over the whole curve
_WORST_MISFIT = 10.0  # in reduced χ²
_EVIDENCE_FOR_TWO = 10.0  # in the Bayesian information criterion
_STARTS = 4


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted decay, in seconds and hertz. If it failed, ``failure`` says why and there is no ``time``."""

    times: np.ndarray
    observed: np.ndarray
    time: float | None = None
    stderr: float | None = None
    frequencies: tuple[float, ...] = ()
    amplitudes: tuple[float, ...] = ()
    failure: str | None = None

    def curve(self, times: ArrayLike) -> np.ndarray:
        if self.time is None:
            raise QnecError(f"This fit failed, so it has no curve: {self.failure}.")
        return _shapes(np.asarray(times), np.array([1 / self.time, *self.frequencies])) @ self.amplitudes


def fit_relaxation(times: ArrayLike, excited: ArrayLike, shots: int | None = None) -> Fit:
    """Fit a exp(−t/T1) + b to the chance of reading 1. With ``shots``, a poor fit fails."""
    return _Fitter(times, excited, shots).best(0)[0]


def fit_ramsey(times: ArrayLike, excited: ArrayLike, shots: int | None = None) -> Fit:
    """Fit exp(−t/T2) Σ a cos(2πft + φ) + b, with a second frequency only where the data calls for it."""
    fitter = _Fitter(times, excited, shots)
    (one, one_score), (two, two_score) = fitter.best(1), fitter.best(2)
    return two if two_score < one_score - _EVIDENCE_FOR_TWO and (one.failure or not two.failure) else one


def _shapes(times: np.ndarray, nonlinear: np.ndarray) -> np.ndarray:
    """The curves whose amplitudes are linear unknowns, given the decay rate and the frequencies."""
    envelope = np.exp(-nonlinear[0] * times)
    waves = [wave(2 * np.pi * frequency * times) for frequency in nonlinear[1:] for wave in (np.cos, np.sin)]
    return np.column_stack([np.ones_like(times), *(envelope * wave for wave in waves or [1])])


class _Fitter:
    """Works in units of the longest time, and solves for the amplitudes exactly at every step."""

    def __init__(self, times: ArrayLike, observed: ArrayLike, shots: int | None) -> None:
        self._empty = Fit(np.asarray(times, dtype=float), np.asarray(observed, dtype=float))
        seconds, self._observed, self._shots = self._empty.times, self._empty.observed, shots
        is_finite = np.isfinite(seconds).all() and np.isfinite(self._observed).all()
        if seconds.ndim != 1 or seconds.shape != self._observed.shape or not is_finite or (seconds < 0).any():
            raise QnecError(
                "A fit needs two equally long lists of finite numbers: times in seconds, and probabilities."
            )
        if len(set(seconds)) < _LEAST_POINTS:
            raise QnecError(f"A fit needs at least {_LEAST_POINTS} different times; got {len(set(seconds))}.")
        self._span = seconds.max()
        self._times = seconds / self._span
        self._nyquist = 0.5 / np.median(np.diff(np.unique(self._times)))

    def _solve(self, nonlinear: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shapes = _shapes(self._times, nonlinear)
        amplitudes = np.linalg.lstsq(shapes, self._observed, rcond=None)[0]
        return amplitudes, shapes @ amplitudes - self._observed

    def _misfit(self, nonlinear: np.ndarray) -> float:
        return float(np.sum(self._solve(nonlinear)[1] ** 2))

    def _starts(self, frequencies: int) -> Iterator[np.ndarray]:
        grid = np.arange(0.25, self._nyquist, 0.25)
        likely = sorted(grid, key=lambda frequency: self._misfit(np.array([3.0, frequency])))[:20]
        starts = [np.array([rate, *f]) for rate in (0.7, 3.0, 12.0) for f in combinations(likely, frequencies)]
        if frequencies == 2:  # a weak second line shows only once the first is taken out
            starts += [np.array([3.0, likely[0], frequency]) for frequency in grid]
        return iter(sorted(starts, key=self._misfit)[:_STARTS])

    def best(self, frequencies: int) -> tuple[Fit, float]:
        """The best fit with this many frequencies, and its Bayesian information criterion."""
        bounds = [1e-3] + [0.0] * frequencies, [4 * self._nyquist] + [self._nyquist] * frequencies
        tries = (
            least_squares(lambda x: self._solve(x)[1], start, bounds=bounds) for start in self._starts(frequencies)
        )
        found = min(tries, key=lambda result: result.cost)
        amplitudes, residuals = self._solve(found.x)
        points, unknowns = len(residuals), len(found.x) + len(amplitudes)
        variance = max(residuals @ residuals / (points - unknowns), 1e-20)
        score = points * np.log(variance * (points - unknowns) / points) + unknowns * np.log(points)
        rate = found.x[0]
        rate_error = np.sqrt(variance * np.linalg.pinv(found.jac.T @ found.jac)[0, 0])
        if np.std(self._observed + residuals) * points**0.5 < _LEAST_SIGNAL * variance**0.5:
            failure = "the data shows no signal above its noise"
        elif not found.success or found.active_mask[0] or not 0 < rate_error < _WORST_RELATIVE_ERROR * rate:
            failure = "the data does not settle the decay time; try a longer or a shorter span"
        elif self._shots and variance > _WORST_MISFIT * 0.25 / self._shots + 0.02**2:
            failure = "the data does not follow the model"
        else:
            fit = replace(self._empty, time=self._span / rate, stderr=self._span * rate_error / rate**2)
            return replace(fit, frequencies=tuple(found.x[1:] / self._span), amplitudes=tuple(amplitudes)), score
        return replace(self._empty, failure=failure), score
