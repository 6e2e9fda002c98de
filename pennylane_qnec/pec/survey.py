"""What sampled Pauli paths say about an evaluation before it runs: where its shots should go, and its likely error.

Nothing here enters a result. A poor forecast can only cost shots.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..learning.answers import Answers
from ..learning.design import probe_chances
from ..learning.paths import PathSampler
from ..learning.probes import REPEATS, ProbeTarget, draw_probes
from ..learning.rates import CircuitRates
from ..twirling.cliffords import Floats
from .budget import ShotBudget
from .circuit import MergedBasis, TwirledCircuit
from .guesses import StringCovariances, guessed_amplitudes, guessed_values
from .insertions import Expansion, InsertionLaw, kept_by_series
from .regression import PathRegression

_ALL_PATHS, _LEAST_PATHS, _MOST_PATHS = 8192, 8, 512
_MOST_POINTS, _MOST_TARGETS = 8, 64
_TRIAL_PATHS, _MOST_TRIAL_STRINGS, _TRIAL_CIRCUITS, _TRIAL_RESULTS = 3 * _MOST_PATHS, 8, 256, 32
_TRIAL_ANSWERS, _LEAST_TRIAL_PROBES = 400, 100
_INSERTED_SHARES = np.array([1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4])
_HIGHEST_ORDER = 12
_LEAST_VARIANCE = 0.02  # of a string's shots, over the most that it can be
_LEAST_AFTER_CANCELLING = 0.1  # of a sum's variance, over that of independent strings


@dataclass(frozen=True)
class BasisForecast:
    """For one measurement basis.

    Attributes:
        law: draws its insertions.
        inserted_share: the share of its circuits that should have some.
        gammas: for each string, the factor by which its shot noise grows.
        spread: the standard deviation that one shot gives the results, in quadrature over them.
        total_noise: the largest Λ among its strings.
        bias_bound: the most that tolerated errors can move a result.
        best_order: the order of the series that would have the least error.
    """

    law: InsertionLaw
    inserted_share: float
    gammas: Floats
    spread: float
    total_noise: float
    bias_bound: float
    best_order: int


class Survey:
    """Paths for the first point of a sweep, and for a few of the others.

    Attributes:
        coefficients: for each basis, its strings' weights by (result, string).
        caution: how much more a string's bias matters than its shot noise, since biases add up more nearly as they are.
        targets: for probes. They go by point, and then by basis.
    """

    def __init__(
        self,
        circuit: TwirledCircuit,
        points: Floats,
        coefficients: Floats,
        rates: CircuitRates,
        rng: np.random.Generator,
    ) -> None:
        self._circuit, self._rng = circuit, rng
        ends = np.cumsum([len(basis.strings) for basis in circuit.bases])[:-1]
        self.coefficients = np.split(coefficients, ends, axis=1)
        sizes = np.linalg.norm(coefficients, axis=0)
        # A coefficient of zero may still have a gradient.
        self._importance = np.split(np.hypot(sizes, 1e-3 * (sizes.max() or 1)), ends)
        squares = (coefficients**2).sum(axis=1)
        self.largest_share = float(squares.max() / (squares.sum() or 1))
        self.caution = float((np.abs(coefficients).sum(axis=1) ** 2).sum() / (squares.sum() or 1)) ** 0.25 or 1.0
        count = min(len(points), _MOST_POINTS, max(_MOST_TARGETS // len(circuit.bases), 1))
        chosen = [0, *1 + rng.choice(len(points) - 1, count - 1, replace=False)]
        paths = min(max(_ALL_PATHS // (count * len(sizes)), _LEAST_PATHS), _MOST_PATHS)
        self.targets = [
            probe_target(circuit, points[point], basis, importance, paths, rng)
            for point in chosen
            for basis, importance in zip(circuit.bases, self._importance, strict=True)
        ]
        self._hits = [rates.hits(target.ensemble.paths) for target in self.targets]
        self._covariances = [
            StringCovariances(
                basis.strings,
                own,
                target.ensemble,
                hits,
                rates.of_errors,
                PathSampler(circuit.template, points[0], basis.axes).draw,
                _ALL_PATHS // len(circuit.bases),
                rng,
            )
            for basis, own, target, hits in zip(
                circuit.bases, self.coefficients, self.targets, self._hits, strict=False
            )
        ]

    def aim_probes(self, rates: CircuitRates, shots: float) -> None:
        """Choose how often each path is probed, for about this many shots of probes."""
        for index, (target, hits) in enumerate(zip(self.targets, self._hits, strict=True)):
            amplitudes = guessed_amplitudes(target.ensemble, _TRIAL_RESULTS, 1.0, self._rng)
            chances = probe_chances(
                target.ensemble.weights, amplitudes, rates.decays_of(hits), rates.posterior, shots / len(self.targets)
            )
            self.targets[index] = replace(target, chances=chances)

    def _decays(self, index: int, rates: CircuitRates) -> tuple[Floats, Floats]:
        """For one basis, minus the logarithm of the fidelity: by (string, path), and for each string's typical path."""
        shares = self.targets[index].ensemble.weights
        decays = 2 * (self._hits[index] @ rates.of_errors).reshape(shares.shape)
        return decays, (shares * decays).sum(axis=1)

    def forecasts(
        self, rates: CircuitRates, budget: ShotBudget, shots: float, circuits: float, variances: Floats | None
    ) -> list[BasisForecast]:
        """For a run with about this many shots and circuits in each basis.

        ``variances`` are those of each basis's raw shots, if measured.
        """
        return [
            self._forecast(index, rates, budget, shots, circuits, None if variances is None else variances[index])
            for index in range(len(self.coefficients))
        ]

    def _forecast(
        self, index: int, rates: CircuitRates, budget: ShotBudget, shots: float, circuits: float, variance: float | None
    ) -> BasisForecast:
        basis, importance, order = self._circuit.bases[index], self._importance[index], budget.order
        ensemble = self.targets[index].ensemble
        law = InsertionLaw(
            self._circuit, basis, rates.of_errors, importance, order, budget.tolerance / len(self.coefficients)
        )
        expansion = Expansion(basis, rates.of_errors, law.tolerated)
        decays, typical = self._decays(index, rates)
        share, overhead = self._trial(index, law, decays, shots, circuits) if law.total else (0.0, 1.0)
        if order is None:
            gammas = overhead * np.exp(typical)
        else:
            gammas = expansion.gammas(expansion.total - typical, order) if order else np.ones(len(typical))
            share = max(share, min(-np.expm1(-law.total), _INSERTED_SHARES[-1]))
        if variance is None:
            each = self._guessed_variances(index, typical)
        else:
            each = np.full(len(typical), variance / (importance @ importance) + _LEAST_VARIANCE)

        def error(order: int) -> float:
            missed = (ensemble.weights * (kept_by_series(decays - typical[:, None], order) - 1) ** 2).sum(axis=1)
            noise = expansion.gammas(expansion.total - typical, order) ** 2 / shots
            return float(importance**2 @ (self.caution**2 * missed + noise))

        best = next((own for own in range(1, _HIGHEST_ORDER) if error(own) <= error(own + 1)), _HIGHEST_ORDER)
        spread = float((importance * gammas) ** 2 @ each) ** 0.5
        bound = float((np.abs(self.coefficients[index]) @ expansion.bias_bound).max())
        return BasisForecast(law, share, gammas, spread, float(expansion.total.max()), bound, best)

    def _guessed_variances(self, index: int, typical: Floats) -> Floats:
        """Each string's part of the variance of one raw shot, with its covariances shared out among the strings."""
        covariances, values = self._covariances[index], guessed_values(self.targets[index].ensemble)
        each = np.maximum(1 - (values * np.exp(-typical)) ** 2, _LEAST_VARIANCE)
        alone = self._importance[index] ** 2 @ (each * np.exp(2 * typical))
        added = covariances.from_errors(typical) + covariances.from_the_state(typical)
        return each * max(1 + added / alone, _LEAST_AFTER_CANCELLING)

    def _trial(
        self, index: int, law: InsertionLaw, decays: Floats, shots: float, circuits: float
    ) -> tuple[float, float]:
        """The best share of circuits with insertions, and the shot noise over that of plain rescaling.

        They come from small regressions for a few of the strings.
        """
        ensemble, importance = self.targets[index].ensemble, self._importance[index]
        count = min(_TRIAL_PATHS // decays.shape[1], _MOST_TRIAL_STRINGS)
        strings = np.argsort(self._rng.exponential(size=len(importance)) / importance**2)[:count]
        shares, unseen = ensemble.weights[strings], ensemble.unseen_weights[strings]
        fidelities = np.exp(-decays[strings])
        paths = ensemble.paths[(strings[:, None] * decays.shape[1] + np.arange(shares.shape[1])).ravel()]
        signs = law.signs(law.draw(_TRIAL_CIRCUITS, self._rng), paths, len(strings))
        errors, variances = [], []
        for share in _INSERTED_SHARES:
            raw_shots, each = shots * (1 - share), share / _TRIAL_CIRCUITS
            fit = PathRegression(
                signs, fidelities, shares, unseen, raw_shots, shots * each, self.caution, stands_for=circuits * each
            )
            weights = fit.weights(np.ones_like(shares))
            variances.append(fit.variances(weights))
            errors.append((variances[-1] + (self.caution * fit.bias(fit.kept(weights))) ** 2).sum())
        best = int(np.argmin(errors))
        overheads = variances[best] * shots * (shares * fidelities).sum(axis=1) ** 2
        return float(_INSERTED_SHARES[best]), max(float(overheads.mean()) ** 0.5, 1.0)

    def model_variances(self, rates: CircuitRates, probe_shots: Floats) -> Floats:
        """What the rates' uncertainty is expected to add to the results, after each of these numbers of probe shots."""
        posterior, slopes = rates.posterior, self._likely_slopes(rates)
        drawn = max(_TRIAL_ANSWERS // max(map(len, self._importance)), _LEAST_TRIAL_PROBES)
        probes = draw_probes(self._circuit.template, self.targets, drawn, self._rng)
        shots = max(int(probe_shots.mean()) // (REPEATS * drawn), 2)
        equations = Answers.planned(probes, rates, shots).equations(posterior.factors)[0]
        both, count = np.vstack([equations / (REPEATS * drawn * shots) ** 0.5, slopes]), len(equations)
        joint = posterior.covariance(both)
        if probe_shots.any() and len(posterior.evidence.target):
            joint += posterior.drift**2 * posterior.drift_covariance(both)
        sizes, axes = np.linalg.eigh(joint[:count, :count])
        overlaps = ((axes.T @ joint[:count, count:]) ** 2).sum(axis=1)
        worth = probe_shots[:, None] / self._probe_correlation(rates)
        learned = (overlaps * worth / (1 + worth * np.maximum(sizes, 0))).sum(axis=1)
        return np.maximum(joint.diagonal()[count:].sum() - learned, 0) / _TRIAL_RESULTS

    def _probe_correlation(self, rates: CircuitRates) -> float:
        """How many times the shots a sum's probes need, because one error flips several of its strings."""
        alone, added = 1e-300, 0.0
        for index, covariances in enumerate(self._covariances):
            typical, values = self._decays(index, rates)[1], guessed_values(self.targets[index].ensemble)
            alone += (self._importance[index] * values) ** 2 @ np.expm1(2 * typical)
            added += covariances.from_errors(typical)
        return max(1 + added / alone, _LEAST_AFTER_CANCELLING)

    def _likely_slopes(self, rates: CircuitRates) -> Floats:
        """The slopes of random sums of the results with respect to the sources' factors, for likely amplitudes."""
        signs = self._rng.choice([-1, 1], (_TRIAL_RESULTS, len(self.coefficients[0])))
        slopes = 0
        for target, coefficients, hits in zip(self.targets, self.coefficients, self._hits, strict=False):
            # A sum's strings tend to have like amplitudes, so that one error in the rates moves many of them alike.
            amplitudes = guessed_amplitudes(target.ensemble, _TRIAL_RESULTS, self.caution, self._rng)
            slopes += ((signs @ coefficients)[..., None] * amplitudes).reshape(_TRIAL_RESULTS, -1) @ hits
        return np.asarray(rates.decays_of(slopes))


def probe_target(
    circuit: TwirledCircuit,
    inputs: Floats,
    basis: MergedBasis,
    importance: Floats,
    paths: int,
    rng: np.random.Generator,
) -> ProbeTarget:
    ensemble = PathSampler(circuit.template, inputs, basis.axes).draw(basis.strings, paths, rng)
    # An error in a fidelity moves a string in proportion to its paths' amplitudes, even where those cancel.
    sizes = np.maximum(np.abs(guessed_values(ensemble)), np.linalg.norm(ensemble.amplitudes, axis=1))
    return ProbeTarget(
        circuit.dressings(inputs, basis), ensemble, importance * (sizes + _LEAST_VARIANCE), ensemble.weights
    )
