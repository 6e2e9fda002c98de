"""From the results of a group of circuits to its mitigated Pauli strings, and their errors."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..learning.answers import parities
from ..learning.fit import misfit_signs
from ..learning.paths import Ensemble, PathSampler, mixture_of
from ..learning.rates import CircuitRates
from ..twirling.cliffords import Floats
from ..twirling.randomisations import BLOCK
from .circuit import MergedBasis, TwirledCircuit
from .insertions import Expansion, InsertionLaw, kept_by_series
from .regression import PathRegression

_SHOWN_ORDERS = 3
LEAST_FOR_BLOCKS = 16 * BLOCK  # with this many raw circuits, their scatter is taken among balanced blocks
_PARTS = 128  # a group's shots are cut into at least this many parts, whose scatter gives the shot noise
_SIGNS_AT_ONCE = 2**21


@dataclass(frozen=True, eq=False)
class InsertionGroup:
    """The circuits for one point and one basis: ``raw`` without insertions, and then those of ``counts``."""

    inputs: Floats
    basis: MergedBasis
    law: InsertionLaw
    raw: int
    counts: sparse.csr_array

    def __len__(self) -> int:
        return self.raw + self.counts.shape[0]


@dataclass(frozen=True, eq=False)
class InsertionMeans:
    """A group's results, as means by (circuit, part of its shots, string), and the shots in each part."""

    group: InsertionGroup
    means: NDArray[np.float32]
    sizes: NDArray[np.intp]

    @staticmethod
    def of(group: InsertionGroup, bits: NDArray[np.bool_]) -> "InsertionMeans":
        """From bits by (circuit, shot, measured bit)."""
        count, shots = bits.shape[:2]
        starts = np.unique(np.linspace(0, shots, -(-_PARTS // count), endpoint=False).astype(int))
        sizes, step = np.diff(starts, append=shots), max(_SIGNS_AT_ONCE // (shots * len(group.basis.strings)), 1)
        if len(starts) > 1:  # some devices sort a circuit's shots
            bits = bits[:, np.random.default_rng(0).permutation(shots)]
        sums = [
            np.add.reduceat(parities(bits[at : at + step], group.basis.strings), starts, axis=1)
            for at in range(0, count, step)
        ]
        return InsertionMeans(group, np.concatenate(sums) / sizes[:, None].astype(np.float32), sizes)


@dataclass(frozen=True, eq=False)
class StringEstimates:
    """The Pauli strings of one group. The last axis of every field counts them.

    The strings' errors are correlated. So each kind is held as rows of deviations: the variance of a weighted sum of
    the strings is the sum of the squares of the rows' weighted sums.

    Attributes:
        totals: the raw values, and those after each correction in turn.
        scatter: from the scatter among circuits, which holds shots, twirls and the draw of insertions alike.
        shot_scatter: from the scatter within circuits. With few circuits it is the better known, and serves as a floor.
        raw_scatter: as ``scatter``, for the raw values.
        unseen: the variance from outcomes that are too rare to have shown.
        rates, misfit: from random errors of the model. Every group has the same draws, so these rows add up.
        known_bias: the bias that the fitted amplitudes show, with its sign.
        likely_bias: the size of the bias that the prior expects.
    """

    totals: Floats
    scatter: Floats
    shot_scatter: Floats
    raw_scatter: Floats
    unseen: Floats
    rates: Floats
    misfit: Floats
    known_bias: Floats
    likely_bias: Floats

    @staticmethod
    def joined(parts: Sequence["StringEstimates"]) -> "StringEstimates":
        totals, *rest = (np.concatenate([getattr(own, item.name) for own in parts], -1) for item in fields(parts[0]))
        compact: list[np.ndarray] = [own.astype(np.float32) for own in rest]
        return StringEstimates(totals, *compact)


def correction_names(order: float | None) -> list[str]:
    """A name for each entry of `StringEstimates.totals`."""
    if order is None:
        return ["raw", "rescaling", "insertions"]
    shown = range(1, int(min(order, _SHOWN_ORDERS)) + 1)
    return ["raw", *(f"order {own}" + " and up" * (own == _SHOWN_ORDERS < order) for own in shown)]


class Estimator:
    """Weighs the groups' results under the final model.

    Args:
        order: as in `ShotBudget`.
        paths: the most paths that one string's regression takes.
        caution: as in `PathRegression`.
    """

    def __init__(
        self,
        circuit: TwirledCircuit,
        rates: CircuitRates,
        order: float | None,
        paths: int,
        caution: float,
        rng: np.random.Generator,
    ) -> None:
        self._circuit, self._rates, self._order = circuit, rates, order
        self._paths, self._caution, self._rng = paths, caution, rng
        self._expansions: dict[InsertionLaw, Expansion] = {}

    def estimate(self, found: InsertionMeans) -> StringEstimates:
        group = found.group
        if group.law not in self._expansions:
            self._expansions[group.law] = Expansion(group.basis, self._rates.of_errors, group.law.tolerated)
        sampler = PathSampler(self._circuit.template, group.inputs, group.basis.axes)
        step = max(_SIGNS_AT_ONCE // (self._paths * max(len(group), self._paths)), 1)
        batches = [slice(at, at + step) for at in range(0, len(group.basis.strings), step)]
        ensembles = (sampler.draw(group.basis.strings[strings], self._paths, self._rng) for strings in batches)
        return StringEstimates.joined([self._estimate(found, *own) for own in zip(batches, ensembles, strict=True)])

    def _estimate(self, found: InsertionMeans, strings: slice, ensemble: Ensemble) -> StringEstimates:
        group, shares, shots = found.group, ensemble.weights, int(found.sizes.sum())
        parts = found.means[..., strings].astype(float)
        means = np.einsum("cps,p->cs", parts, found.sizes / shots)
        raw = means[: group.raw].mean(axis=0)
        values = np.vstack([raw, means[group.raw :]]).T
        hits = self._rates.hits(ensemble.paths)
        decays = self._decays(group, strings, hits).reshape(shares.shape)
        signs = group.law.signs(group.counts, ensemble.paths, len(shares))
        measured, unseen_shares = values if self._order is None else None, ensemble.unseen_weights
        fit = PathRegression(
            signs, np.exp(-decays), shares, unseen_shares, group.raw * shots, shots, self._caution, measured
        )
        all_weights, kept = self._weights(group, strings, fit, decays, shares)
        weights, amplitudes = all_weights[-1], fit.amplitudes(values)

        raw_scatter = _scatter_of_mean(means[: group.raw])
        of_insertions = (weights * fit.residuals(values, amplitudes)).T[1:]
        by_circuit = np.repeat(weights.T, [group.raw, *[1] * len(of_insertions)], axis=0)
        by_circuit[: group.raw] /= group.raw
        within = (parts - means[:, None]) * np.sqrt(found.sizes / shots / max(len(found.sizes) - 1, 1))[:, None]
        # A value moves by Σ c δ, where δ is the error in the path's decay. The raw value does not rest on the model.
        moved = fit.amplitudes(values, self._rng) * kept * (self._order != 0)
        rates, misfit = self._model_deviations(ensemble, hits, moved, decays)
        return StringEstimates(
            totals=np.array([(own * values).sum(axis=1) for own in all_weights]),
            scatter=np.vstack([weights[:, 0] * raw_scatter, of_insertions]),
            shot_scatter=(by_circuit[:, None] * within).reshape(-1, len(shares))[: 2 * _PARTS],
            raw_scatter=raw_scatter,
            unseen=4 * fit.variances(weights) / (len(group) * shots),
            rates=rates,
            misfit=misfit,
            known_bias=(amplitudes * (kept - 1)).sum(axis=1),
            likely_bias=fit.bias(kept) * (self._order is None),
        )

    def _decays(self, group: InsertionGroup, strings: slice, hits: sparse.csr_array) -> Floats:
        """Λ − X for each path, which is minus the logarithm of its fidelity."""
        expansion, flipped = self._expansions[group.law], hits[:, group.basis.classes.leader].tocoo()
        total, sizes = expansion.total[strings], expansion.sizes[:, strings]
        paths = hits.shape[0] // len(total)
        of_flips = np.bincount(flipped.row, sizes[flipped.col, flipped.row // paths], hits.shape[0])
        return np.minimum(np.repeat(total - sizes.sum(axis=0), paths) + 2 * of_flips, 100)

    def _weights(
        self, group: InsertionGroup, strings: slice, fit: PathRegression, decays: Floats, shares: Floats
    ) -> tuple[list[Floats], Floats]:
        """The weights for each of the `correction_names`, and the share of each path that the last of them keeps."""
        of_raw = np.zeros((len(shares), 1 + group.counts.shape[0]))
        of_raw[:, 0] = 1
        if self._order is None:
            best = fit.weights(np.ones_like(shares))
            return [of_raw, of_raw / (shares * np.exp(-decays)).sum(axis=1, keepdims=True), best], fit.kept(best)
        expansion, typical = self._expansions[group.law], (shares * decays).sum(axis=1)
        found, kept = [of_raw], np.exp(-decays)
        for order in [*range(1, int(min(self._order, _SHOWN_ORDERS))), self._order] if self._order else []:
            kept = kept_by_series(decays - typical[:, None], order)
            plain = group.law.weights(group.counts, expansion, strings, expansion.total[strings] - typical, order)
            found.append(fit.unbiased(*plain, kept))
        return found, kept

    def _model_deviations(
        self, ensemble: Ensemble, hits: sparse.csr_array, moved: Floats, decays: Floats
    ) -> tuple[Floats, Floats]:
        mixtures = mixture_of(moved)
        slopes = self._rates.decays_of(mixtures @ hits)
        of_paths = mixtures @ (decays.reshape(-1, 1) * misfit_signs(ensemble.paths.names))
        return self._rates.posterior.errors_in(slopes, of_paths)


def _scatter_of_mean(means: Floats) -> Floats:
    """Deviations for the mean of the raw circuits, from their means by (circuit, string)."""
    if len(means) >= LEAST_FOR_BLOCKS and len(means) % BLOCK == 0:
        means = means.reshape(-1, BLOCK, means.shape[1]).mean(axis=1)
    return (means - means.mean(axis=0)) / (len(means) * (len(means) - 1)) ** 0.5


@dataclass(frozen=True, eq=False)
class Estimates:
    """The strings of several groups, one group after another. ``slopes`` takes them to results, by (result, string)."""

    groups: Sequence[StringEstimates]

    @property
    def totals(self) -> Floats:
        return np.hstack([group.totals for group in self.groups])

    def _bearing(self, slopes: Floats) -> list[tuple[StringEstimates, NDArray[np.intp], Floats]]:
        """Each group that matters, the results that it bears on, and their slopes with respect to its strings."""
        split = np.split(slopes, np.cumsum([len(group.unseen) for group in self.groups])[:-1], axis=1)
        found = ((group, np.flatnonzero(own.any(axis=1)), own) for group, own in zip(self.groups, split, strict=True))
        return [(group, results, own[results]) for group, results, own in found if len(results)]

    def raw_variance(self, slopes: Floats) -> Floats:
        total = np.zeros(len(slopes))
        for group, results, own in self._bearing(slopes):
            total[results] += _squares(own @ group.raw_scatter.T)
        return total

    def variances(self, slopes: Floats) -> tuple[Floats, Floats, Floats]:
        """From shots, from the uncertainty of the rates, and from misfit."""
        shots = np.zeros(len(slopes))
        rates, misfit = (np.zeros((len(slopes), len(own))) for own in (self.groups[0].rates, self.groups[0].misfit))
        for group, results, own in self._bearing(slopes):
            among, within = _squares(own @ group.scatter.T), _squares(own @ group.shot_scatter.T)
            shots[results] += np.maximum(among, within) + own**2 @ group.unseen
            rates[results] += own @ group.rates.T
            misfit[results] += own @ group.misfit.T
        return shots, _squares(rates), _squares(misfit)

    def bias(self, slopes: Floats) -> Floats:
        """An estimate of its size. The strings' unknown biases add up halfway between independently and all alike."""
        known, likely = (
            np.concatenate([getattr(own, name) for own in self.groups]) for name in ("known_bias", "likely_bias")
        )
        return np.sqrt((slopes @ known) ** 2 + np.abs(slopes) @ likely * np.sqrt(slopes**2 @ likely**2))


def _squares(deviations: Floats) -> Floats:
    return (deviations**2).sum(axis=1)
