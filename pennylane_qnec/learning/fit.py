"""The Bayesian fit of the error rates to the probes.

Each source's rate is its published rate times a factor u. Minus the logarithm of a path's fidelity is linear in these
factors. The prior on log u is normal around the calibration, and hierarchical: sources of one kind, or on the same
qubits, are likely to be off together. We find the posterior's peak, and take it to be normal around that.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse, special

from ..twirling.cliffords import Floats
from .sources import Source

# Standard deviations of a logarithm. Rates learned on real devices are sparse, and on idle qubits several times worse
# than T1 and T2 say. A narrower prior gave them error bars that were too small.
_SHARED, _BY_SHAPE, _BY_PAULIS, _BY_CONTEXT = 0.35, 0.5, 1.0, 0.5
_BY_KIND = {"idle": 0.9, "phase": 0.9, "crosstalk": 0.9, "preparation": 0.7}
_BY_QUBITS = {"phase": 1.2, "idle": 0.7, "crosstalk": 0.9, "preparation": 0.6, "readout": 0.5}
_USUAL_WIDTH = 0.45
_LARGEST_LOG = 8.0
MOST_EQUATIONS, _MOST_ENTRIES = 1000, 4_000_000

# The sizes that drift and misfit may have, and their chances before any probe. On IBM's devices, rates move by about a
# tenth in an hour. On ibmq_16_melbourne, a local Pauli model missed the decays by about a hundredth.
DRIFTS = np.array([0.01, 0.03, 0.06, 0.12, 0.25, 0.5, 1.0])
MISFITS = 0.01 * 2.0 ** np.arange(-2, 6)
_DRIFT_PRIOR = np.array([0.35, 0.25, 0.17, 0.13, 0.08, 0.018, 0.002])
_MISFIT_PRIOR = special.softmax(-(np.log(MISFITS / 0.01) ** 2) / (2 * 0.8**2))
RATE_DRAWS, MISFIT_DRAWS = 256, 64


def misfit_signs(names: NDArray[np.int64]) -> Floats:
    """Random signs by (path, draw), which are the bits of the path's hash. A path has the same ones in every job."""
    return 1.0 - 2 * (names[:, None] >> np.arange(MISFIT_DRAWS) & 1)


@dataclass(frozen=True, eq=False)
class Evidence:
    """All that probes have shown: ``matrix @ u = target``, where each equation has an error of variance 1.

    Attributes:
        misfits: by (equation, draw), how the target would move if each path decayed by a random ±100% more than the
            model allows. Fitting these columns as well shows how a misfit would reach the results.
        drift_chances, misfit_chances: for each of the `DRIFTS` and `MISFITS`.
    """

    sources: tuple[Source, ...] = ()
    matrix: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    target: Floats = field(default_factory=lambda: np.zeros(0))
    misfits: Floats = field(default_factory=lambda: np.zeros((0, MISFIT_DRAWS)))
    drift_chances: Floats = field(default_factory=_DRIFT_PRIOR.copy)
    misfit_chances: Floats = field(default_factory=_MISFIT_PRIOR.copy)

    @property
    def table(self) -> Floats:
        """The matrix, the target and the misfits, side by side."""
        return np.column_stack([self.matrix, self.target, self.misfits])

    def with_table(self, table: Floats) -> "Evidence":
        """With these equations instead. If there are too many, they are rotated, and the weakest are dropped."""
        count = len(self.sources)
        if len(table) > count:
            table = linalg.qr(table, mode="r")[0][:count]
        if len(table) > (most := min(MOST_EQUATIONS, _MOST_ENTRIES // count)):
            table = linalg.eigh(table[:, :count] @ table[:, :count].T, driver="evd")[1][:, -most:].T @ table
        return replace(self, matrix=table[:, :count], target=table[:, count], misfits=table[:, count + 1 :])

    def covering(self, sources: Sequence[Source]) -> "Evidence":
        every = tuple(dict.fromkeys([*self.sources, *sources]))
        return replace(self, sources=every, matrix=np.pad(self.matrix, [(0, 0), (0, len(every) - len(self.sources))]))

    def joined(self, matrix: Floats, target: Floats, misfits: Floats) -> "Evidence":
        return self.with_table(np.vstack([self.table, np.column_stack([matrix, target, misfits])]))

    def blurred(self, covariance: Floats) -> "Evidence":
        """With further errors of this covariance in its equations."""
        root = np.linalg.cholesky(covariance + np.eye(len(covariance)))
        return self.with_table(linalg.solve_triangular(root, self.table, lower=True))


@lru_cache(maxsize=4)
def prior_of(sources: tuple[Source, ...]) -> sparse.csr_array:
    """log u is this matrix times independent standard normal numbers."""
    groups: dict[Hashable, int] = {}
    entries = []
    for row, (kind, qubits, paulis, context) in enumerate(sources):
        shape = set(paulis) <= set("IZ"), "I" in paulis, context == "static"
        levels = [
            ((), _SHARED),
            ((kind,), _BY_KIND.get(kind, _USUAL_WIDTH)),
            ((kind, qubits), _BY_QUBITS.get(kind, _USUAL_WIDTH)),
        ]
        if kind in ("gate", "idle", "crosstalk"):
            levels += [((kind, shape), _BY_SHAPE), ((kind, qubits, paulis), _BY_PAULIS)]
        if context:
            levels.append(((kind, qubits, paulis, context), _BY_CONTEXT))
        entries += [(width, row, groups.setdefault(group, len(groups))) for group, width in levels]
    widths, rows, columns = zip(*entries, strict=True)
    return sparse.csr_array((widths, (rows, columns)))


class Posterior:
    """The most likely factors, and the normal approximation around them.

    Attributes:
        peak: the prior's standard normal numbers at the peak. A search may ``start`` from an earlier one.
        factors: the factor of each source there.
    """

    def __init__(self, evidence: Evidence, start: Floats | None = None) -> None:
        self.evidence, self._prior = evidence, prior_of(evidence.sources)
        self.peak = np.zeros(self._prior.shape[1])
        if start is not None:  # new sources only add numbers at the end
            self.peak[: len(start)] = start[: len(self.peak)]
        self._climb()

    def _factors(self, at: Floats) -> Floats:
        return np.exp(np.minimum(self._prior @ at, _LARGEST_LOG))

    def _loss(self, at: Floats) -> float:
        residual = self.evidence.matrix @ self._factors(at) - self.evidence.target
        return float(at @ at + residual @ residual)

    def _climb(self) -> None:
        """Gauss-Newton steps, solved among the equations, of which there are fewer than unknowns."""
        matrix, target = self.evidence.matrix, self.evidence.target
        for _ in range(40):
            self.factors = self._factors(self.peak)
            self._slopes = (matrix * self.factors) @ self._prior
            self._root = np.linalg.cholesky(self._slopes @ self._slopes.T + np.eye(len(target)))
            step = self._response(target - matrix @ self.factors + self._slopes @ self.peak) - self.peak
            best = min((self.peak + step / 2**halvings for halvings in range(8)), key=self._loss)
            if self._loss(self.peak) - self._loss(best) < 0.05:
                return
            self.peak = best
        self.factors = self._factors(self.peak)

    def _response(self, targets: Floats) -> Floats:
        """How the peak would move if the target moved by these columns."""
        return self._slopes.T @ linalg.cho_solve((self._root, True), targets)

    @cached_property
    def position(self) -> dict[Source, int]:
        return {source: index for index, source in enumerate(self.evidence.sources)}

    def _parts(self, functions: Floats) -> tuple[Floats, Floats]:
        before = (functions * self.factors) @ self._prior
        return before, linalg.solve_triangular(self._root, self._slopes @ before.T, lower=True).T

    def covariance(self, functions: Floats) -> Floats:
        """Among linear functions of the factors, which are given as rows."""
        before, explained = self._parts(functions)
        return before @ before.T - explained @ explained.T

    def prior_covariance(self, functions: sparse.csr_array) -> Floats:
        """The same without any evidence, around the most likely factors."""
        before = sparse.csr_array(functions * self.factors) @ self._prior
        used = before[:, np.unique(before.indices)].toarray()
        return used @ used.T

    def variances(self, functions: Floats) -> Floats:
        before, explained = self._parts(functions)
        return np.maximum((before**2).sum(axis=1) - (explained**2).sum(axis=1), 0)

    def drift_covariance(self, functions: Floats) -> Floats:
        """The same for a drift of size 1, which moves each source, the sources of each kind and place, and all."""
        places: dict[tuple, int] = {}
        place = [places.setdefault(source[:2], len(places)) for source in self.evidence.sources]
        slopes = functions * self.factors
        by_place = slopes @ sparse.csr_array((np.ones(len(place)), (np.arange(len(place)), place)))
        changes = np.column_stack([slopes, by_place, slopes.sum(axis=1)])
        return changes @ changes.T

    @cached_property
    def deviations(self) -> Floats:
        """Random errors that the factors may have, by (draw, source). They are the same on every call."""
        rng = np.random.default_rng(0)
        free, noise = rng.normal(size=(len(self.peak), RATE_DRAWS)), rng.normal(size=(len(self._root), RATE_DRAWS))
        return (self._prior @ (free - self._response(self._slopes @ free + noise))).T * self.factors

    @cached_property
    def misfit_shifts(self) -> Floats:
        """How each column of `Evidence.misfits` would move the factors, by (draw, source)."""
        return (self._prior @ self._response(self.evidence.misfits)).T * self.factors

    def errors_in(self, slopes: Floats, own_misfits: Floats) -> tuple[Floats, Floats]:
        """Random errors of some predicted decays, by (draw, decay): those from the rates, and those from misfit.

        They are scaled so that the sum of their squares over the draws is the variance.

        Args:
            slopes: the decays' slopes with respect to the factors, by (decay, source).
            own_misfits: how each decay itself would move under each draw of `misfit_signs`, by (decay, draw).
        """
        misfit = self.misfit * (own_misfits - slopes @ self.misfit_shifts.T)
        return (slopes @ self.deviations.T).T / RATE_DRAWS**0.5, misfit.T / MISFIT_DRAWS**0.5

    @property
    def misfit(self) -> float:
        """The root mean square of the likely misfits."""
        return float(self.evidence.misfit_chances @ MISFITS**2) ** 0.5

    @property
    def drift(self) -> float:
        """The root mean square of the likely drifts."""
        return float(self.evidence.drift_chances @ DRIFTS**2) ** 0.5


def covering(posterior: Posterior | None, sources: Sequence[Source]) -> Posterior:
    """The same knowledge, extended to sources that it has not met."""
    if posterior is None:
        return Posterior(Evidence().covering(sources))
    if all(source in posterior.position for source in sources):
        return posterior
    return Posterior(posterior.evidence.covering(sources), posterior.peak)
