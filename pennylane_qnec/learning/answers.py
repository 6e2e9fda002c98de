"""What a device answered to some probes, as equations for the error rates."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse

from ..twirling.cliffords import Floats
from .fit import misfit_signs
from .probes import REPEATS, Probes
from .rates import CircuitRates
from .readings import Readings

_MOST_EQUATIONS = 400
_FAINTEST = 1e-3
_TRUST_IN_CORRELATIONS = 0.9  # they are measured on the same shots, and at full strength would fit their noise
_CLEAR = 3  # standard deviations


def parities(bits: NDArray[np.bool_], strings: NDArray[np.bool_]) -> NDArray[np.float32]:
    """The value ±1 of each Pauli string, by (…, string), from bits by (…, measured bit)."""
    counts = bits.astype(np.float32) @ strings.T.astype(np.float32)
    return 1 - 2 * (counts.astype(np.int16) & 1).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Answers(Readings):
    """Sums of measured path fidelities. Each sum is over the answers for one path, or for a few paths of one string.

    Attributes:
        decays: as `CircuitRates.decays` gives them, by (path, source).
        names: the hash of each path.
        counts: how many answers each path has in each sum, by (sum, path).
        strings: a number for each sum's Pauli string.
        shots: the shots behind one answer.
        seen: the sums. ``None`` stands for probes that are only planned.
        correlations: among the sums' shot noise. Paths that share a probe meet many of the same errors.
        twirl_variance: what the choice of twirls adds to the variance of one answer. So does noise that wanders.
        intraclass_correlation: that between two shots of one circuit, from the same causes. It is 0 unless it is clear.
    """

    decays: sparse.csr_array
    names: NDArray[np.int64]
    counts: sparse.csr_array
    strings: NDArray[np.intp]
    shots: int
    seen: Floats | None
    correlations: Floats
    twirl_variance: float = 0.0
    intraclass_correlation: float = 0.0

    @staticmethod
    def planned(probes: Probes, rates: CircuitRates, shots: int) -> "Answers":
        """For probes whose circuits have ``shots`` each."""
        strings = np.unique(np.packbits(probes.paths.reads, axis=1), axis=0, return_inverse=True)[1].ravel()
        answers, order = np.bincount(probes.path), np.argsort(strings, kind="stable")
        sums = np.arange(len(order))
        if len(order) > _MOST_EQUATIONS:  # neighbours in the order of strings share a sum, for equally many answers
            parts = _MOST_EQUATIONS - min(strings.max(), _MOST_EQUATIONS // 2)
            slices = (answers[order].cumsum() - answers[order] // 2 - 1) * parts // answers.sum()
            is_new = np.diff(slices, prepend=-1) > 0
            is_new |= (np.diff(strings[order], prepend=-1) > 0) & (strings.max() <= _MOST_EQUATIONS // 2)
            sums = is_new.cumsum() - 1
        counts = sparse.csr_array((answers[order], (sums, order)))
        of_sums = strings[order][np.unique(sums, return_index=True)[1]]
        decays, names = rates.decays(probes.paths), probes.paths.names
        return Answers(decays, names, counts, of_sums, REPEATS * shots, None, np.eye(len(of_sums)))

    @staticmethod
    def measured(probes: Probes, rates: CircuitRates, bits: NDArray[np.bool_]) -> "Answers":
        """From bits by (circuit, shot, measured bit), with the twirls' flips undone."""
        shots = bits.shape[1]
        plan = Answers.planned(probes, rates, shots)
        sums = plan.counts.tocsc().indices[probes.path]
        means, covariance = np.zeros((REPEATS, len(sums))), np.zeros_like(plan.correlations)
        by_probe = np.split(np.arange(len(sums)), np.flatnonzero(np.diff(probes.probe)) + 1)
        for own, answers in zip(bits.reshape(-1, REPEATS, *bits.shape[1:]), by_probe, strict=True):
            values = parities(own, probes.paths.reads[probes.path[answers]]) * probes.sign[answers]
            means[:, answers] = values.mean(axis=1, dtype=float)
            centred = (values - values.mean(axis=(0, 1))).reshape(-1, len(answers))
            np.add.at(covariance, np.ix_(sums[answers], sums[answers]), centred.T @ centred)
        sizes = np.sqrt(covariance.diagonal() + 4)  # as if each had one more wrong answer
        correlations = _TRUST_IN_CORRELATIONS * covariance / np.outer(sizes, sizes)
        np.fill_diagonal(correlations, 1)
        from_shots = (1 - means**2).mean() / (shots - 1)
        from_twirls = max(means.var(axis=0, ddof=1).mean() - from_shots, 0)
        is_clear = from_twirls > _CLEAR * from_shots * (2 / len(by_probe)) ** 0.5
        return replace(
            plan,
            seen=np.bincount(sums, means.mean(axis=0)).astype(float),
            correlations=correlations,
            twirl_variance=from_twirls / REPEATS,
            intraclass_correlation=from_twirls / (from_twirls + shots * from_shots) if is_clear else 0.0,
        )

    def families(self, count: int) -> NDArray[np.intp]:
        return self.strings

    def answers(self, count: int) -> int:
        return int(self.counts.sum())

    @cached_property
    def _root(self) -> Floats:
        return linalg.cholesky(self.correlations, lower=True)

    def _whitened(self, fidelities: Floats, columns: Floats) -> Floats:
        """Columns by sum, changed so that their noise is independent and has the variance 1."""
        each = np.maximum(1 - fidelities**2, REPEATS / self.shots) / self.shots + self.twirl_variance
        return linalg.solve_triangular(self._root, columns / np.sqrt(self.counts @ each)[:, None], lower=True)

    def equations(self, factors: Floats) -> tuple[Floats, Floats]:
        # They are linearised at the model's fidelities, since the logarithm of a noisy mean is biased.
        fidelities = np.maximum(np.exp(-(self.decays @ factors)), _FAINTEST)
        matrix = ((self.counts * fidelities) @ self.decays).toarray()
        surplus = 0 if self.seen is None else self.seen - self.counts @ fidelities
        both = self._whitened(fidelities, np.column_stack([matrix, matrix @ factors - surplus]))
        return both[:, :-1], both[:, -1]

    def misfits(self, factors: Floats, count: int) -> Floats:
        exponents = self.decays @ factors
        fidelities = np.maximum(np.exp(-exponents), _FAINTEST)
        return self._whitened(fidelities, (self.counts * (fidelities * exponents)) @ misfit_signs(self.names))
