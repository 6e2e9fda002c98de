"""One evaluation: sharing its circuits between probes and groups, running them, and weighing the results.

A first evaluation starts with a small *scouting* job, which finds roughly where the noise is. The probes that fix the
result run in the main job, shuffled among the user's circuits, so that both meet the same noise however it drifts.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ..expansion.shots import share_shots
from ..learning.answers import Answers, parities
from ..learning.fit import Posterior, covering
from ..learning.probes import REPEATS, Probes, draw_probes
from ..learning.rates import CircuitRates
from ..learning.readings import Check
from ..twirling.cliffords import Floats
from ..twirling.randomisations import BLOCK, Randomisations, Variants, twirled
from .budget import LEAST_CIRCUITS_A_GROUP, LEAST_PROBE_CIRCUITS, ShotBudget
from .circuit import TwirledCircuit
from .estimates import LEAST_FOR_BLOCKS, Estimates, Estimator, InsertionGroup, InsertionMeans, correction_names
from .survey import BasisForecast, Survey, probe_target

Bits = NDArray[np.bool_]
# Runs one job. It gets templates, each with angles by (circuit, RZ), and the shots of every circuit. For each template
# it returns bits by (circuit, shot, measured bit).
Runner = Callable[[Sequence[tuple[TwirledCircuit, Floats]], int], Sequence[Bits]]
# "later" probes keep up a model at a small share of the shots. The others take the share with the least error.
Probing = Literal["first", "later", "in full", None]

_PROBE_SHARES, _LATER_PROBE_SHARES = np.linspace(0.1, 0.6, 21), np.linspace(0.12, 0.2, 5)
_SCOUTING_SHARE, _LEAST_SCOUTS = 0.03, 16
_ROOM_FOR_EXTRAS = 16  # the scouting job takes readout probes or pilots if there are this many times their circuits
_PILOT_SHOTS = 4096
# In a circuit, IBM's devices decay 1.0 to 1.8 times as fast as they publish. A first plan allows for that.
_USUAL_EXCESS = 1.15
_BITS_A_JOB, _ANGLES_A_JOB = 2**28, 2**24  # these bound the host's memory
_ALL_PATHS, _LEAST_PATHS, _MOST_PATHS = 16_384, 24, 2048


@dataclass(frozen=True)
class Scatter:
    """How a device's results scattered, for later forecasts.

    Attributes:
        variances: that of one raw shot in each basis, summed over the results, at the first point.
        intraclass_correlation: as in `Answers`.
    """

    variances: Floats
    intraclass_correlation: float


@dataclass(frozen=True)
class Findings:
    """
    Attributes:
        estimates: the Pauli strings, by point and then by basis.
        names: for the raw values, and for those after each correction.
        posterior: the model that was cancelled.
        check: its test on the main job's probes, before it saw them.
    """

    estimates: Estimates
    names: list[str]
    posterior: Posterior
    check: Check | None
    scatter: Scatter


class Experiment:
    """The circuits for some points, which are sets of inputs, with the probes that serve them all.

    Args:
        shares: how much each point matters.
        coefficients: the Pauli strings' weights by (result, string). The strings go by basis.
        posterior: what is known of the noise.
        probing: whether probes run, and whether any have run here before.
        scatter: that of an earlier evaluation.

    Attributes:
        circuits: how many run in all, each with ``shots``.
        probe_circuits: how many of those serve the model or the scouting, and not the estimate itself.
        forecasts: for each basis.
    """

    def __init__(
        self,
        circuit: TwirledCircuit,
        points: Floats,
        shares: Floats,
        coefficients: Floats,
        budget: ShotBudget,
        posterior: Posterior | None,
        probing: Probing,
        rng: np.random.Generator,
        scatter: Scatter | None = None,
    ) -> None:
        self.circuit, self._points, self._shares, self._budget, self._rng = circuit, points, shares, budget, rng
        bases, is_first = len(circuit.bases), probing == "first"
        self.circuits, self.shots = budget.cut(len(points), bases, bool(probing))
        spare = self.circuits - LEAST_CIRCUITS_A_GROUP * len(points) * bases - LEAST_PROBE_CIRCUITS
        room = min(self.circuits // _ROOM_FOR_EXTRAS, spare // 2) * is_first
        self._readout_circuits = BLOCK * (room >= BLOCK and bool(circuit.template.ends))
        self._pilots = bases * (1 < bases <= room and len(points) == 1) * max(min(room // bases, 2), 1)
        if self._readout_circuits:
            posterior = covering(posterior, [*circuit.errors.sources, *circuit.readout_only.errors.sources])
        self.rates = CircuitRates(circuit.errors, posterior)
        self._survey = Survey(circuit, points, coefficients, self.rates, rng)
        self._variances = scatter.variances if scatter and len(points) == 1 else None
        self._correlation = scatter.intraclass_correlation if scatter else 0.0
        self.forecasts = self._forecast(self.rates)
        self._scouts, self._probes = 0, 0
        if probing:
            self._share_with_probes(probing, spare - self._readout_circuits - self._pilots)
        self._scouting_circuits = self._scouts + self._readout_circuits + self._pilots
        self.probe_circuits = self._scouting_circuits + self._probes

    def _forecast(self, rates: CircuitRates, multiple: float = 1.0) -> list[BasisForecast]:
        """For this multiple of the shots."""
        groups = len(self._points) * len(self.circuit.bases)
        shots, circuits = multiple * self._budget.shots / groups, self._budget.circuits / groups
        return self._survey.forecasts(rates, self._budget, shots, circuits, self._variances)

    def _share_with_probes(self, probing: str, spare: int) -> None:
        """Give the probes the share of the circuits that is expected to leave the least error."""
        most = min(LEAST_PROBE_CIRCUITS + spare, self._budget.probe_shots / self.shots)
        scouts = max(_SCOUTING_SHARE * most, _LEAST_SCOUTS) * (probing == "first")
        self._scouts = int(scouts) // REPEATS * REPEATS
        least = LEAST_PROBE_CIRCUITS - self._scouts if self._scouts else LEAST_PROBE_CIRCUITS // 2
        shares = _LATER_PROBE_SHARES if probing == "later" else _PROBE_SHARES
        counts = np.minimum(shares * self.circuits, most - self._scouts).clip(max(least, _LEAST_SCOUTS))
        self._survey.aim_probes(self.rates, counts.mean() * self.shots)
        of_model = self._survey.model_variances(self.rates, counts * self.shots)
        of_shots = self._shot_variance(self.forecasts) / (self.circuits - counts) / self.shots
        self._probes = int(counts[np.argmin(of_model + of_shots)]) // REPEATS * REPEATS

    def _shot_variance(self, forecasts: list[BasisForecast]) -> float:
        """Summed over the results at a typical point, if all the groups together had one shot."""
        return float((self._shares.sum() * sum(own.spread for own in forecasts)) ** 2 / (self._shares @ self._shares))

    @property
    def design_effect(self) -> float:
        """How many times the variance is that of independent shots, because each circuit has many."""
        return 1 + (self.shots - 1) * self._correlation

    def expected_variances(self, multiples: Floats) -> Floats:
        """That of the least certain result at one point, with each of these multiples of the shots.

        The design effect is held fixed, as it is if the circuits grow with the shots.
        """
        rates, errors, shots = self.rates, self.circuit.errors, multiples * self.shots
        if self._scouts:
            rates = CircuitRates(replace(errors, published=_USUAL_EXCESS * errors.published), rates.posterior)
        of_shots = np.array([self._shot_variance(self._forecast(rates, own)) for own in multiples])
        of_model = self._survey.model_variances(rates, self._probes * shots) * (self._budget.order != 0)
        total = of_shots / (self.circuits - self.probe_circuits) / shots + of_model
        return self.design_effect * self._survey.largest_share * total

    @property
    def has_scouting_job(self) -> bool:
        return bool(self._scouts)

    def jobs(self) -> list[list[tuple[TwirledCircuit, int]]]:
        """For each job, its templates and about how many circuits of each it holds."""
        scouting = [(self.circuit, self._scouts + self._pilots)]
        scouting += [(self.circuit.readout_only, self._readout_circuits)] if self._readout_circuits else []
        main = np.array_split(np.arange(self.circuits - self._scouting_circuits), self._main_jobs())
        return [scouting] * bool(self._scouts) + [[(self.circuit, len(own))] for own in main]

    def _main_jobs(self) -> int:
        bits, angles = self.shots * len(self.circuit.template.reads), self.circuit.columns
        needed = int(self.circuits * max(bits / _BITS_A_JOB, angles / _ANGLES_A_JOB)) + 1
        return min(needed, len(self._points) * len(self.circuit.bases))

    def run(self, runner: Runner) -> Findings:
        if self._scouts:
            self._scout(runner)
        found, variances, check = self._main(runner, self._groups())
        strings = len(self._points) * sum(len(basis.strings) for basis in self.circuit.bases)
        paths = min(max(_ALL_PATHS // strings, _LEAST_PATHS), _MOST_PATHS)
        estimator = Estimator(self.circuit, self.rates, self._budget.order, paths, self._survey.caution, self._rng)
        estimates = Estimates(list(map(estimator.estimate, found)))
        scatter = Scatter(variances, self._correlation)
        return Findings(estimates, correction_names(self._budget.order), self.rates.posterior, check, scatter)

    def _scout(self, runner: Runner) -> None:
        """Learn the rates roughly, and how much each basis's shots scatter. Then forecast again."""
        circuit, probes = self.circuit, self._draw_probes(self._scouts)
        each = self._pilots // len(circuit.bases)
        pilots = [circuit.variants(self._points[0], basis, each) for basis in circuit.bases if each]
        batches, readout = [(circuit, self._twirled(circuit, [probes.variants, *pilots]))], None
        if self._readout_circuits:
            short = circuit.readout_only
            target = probe_target(short, np.zeros(0), short.bases[0], np.ones(len(short.template.ends)), 1, self._rng)
            readout = draw_probes(short.template, [target], self._readout_circuits // REPEATS, self._rng)
            batches.append((short, self._twirled(short, [readout.variants])))
        bits = self._run(runner, batches)
        self._learn(circuit, probes, bits[0][: self._scouts], may_drift=True)
        if readout:
            self._learn(circuit.readout_only, readout, bits[1], may_drift=False)
        by_basis = np.split(bits[0][self._scouts :], len(circuit.bases))
        self._variances = np.array([self._variance(*own) for own in enumerate(by_basis)]) if pilots else None
        self._survey.aim_probes(self.rates, self._probes * self.shots)
        self.forecasts = self._forecast(self.rates)

    def _groups(self) -> list[InsertionGroup]:
        spreads = np.outer(self._shares, [own.spread for own in self.forecasts])
        floor = LEAST_CIRCUITS_A_GROUP - 1
        spare = self.circuits - self.probe_circuits - floor * spreads.size
        sizes = floor + share_shots(spreads.ravel(), spare).reshape(spreads.shape)
        groups = []
        for inputs, by_basis in zip(self._points, sizes.tolist(), strict=True):
            for basis, forecast, size in zip(self.circuit.bases, self.forecasts, by_basis, strict=True):
                raw = size - max(round(forecast.inserted_share * size), 2) if forecast.law.total else size
                raw -= raw % BLOCK * (raw >= LEAST_FOR_BLOCKS and raw < size)
                groups.append(
                    InsertionGroup(inputs, basis, forecast.law, raw, forecast.law.draw(size - raw, self._rng))
                )
        return groups

    def _main(self, runner: Runner, groups: list[InsertionGroup]) -> tuple[list[InsertionMeans], Floats, Check | None]:
        """Run the groups, a job's worth at a time, with a share of the probes in each. Only their means are kept."""
        circuit, jobs = self.circuit, self._main_jobs()
        probes = self._draw_probes(self._probes) if self._probes else None
        of_probes = self._twirled(circuit, [probes.variants]) if probes else None
        ends = np.cumsum(list(map(len, groups)))
        job_of = (ends - 1) * jobs // ends[-1]
        found: list[InsertionMeans] = []
        variances, answers = [], []
        numbers = np.unique(job_of)
        for number, chosen in zip(numbers, np.array_split(np.arange(self._probes), len(numbers)), strict=True):
            own = [group for group, job in zip(groups, job_of, strict=True) if job == number]
            variants = [circuit.variants(it.inputs, it.basis, it.raw, it.law.paulis(it.counts)) for it in own]
            sent = self._twirled(circuit, variants)
            (bits,) = self._run(runner, [(circuit, sent + of_probes[chosen] if of_probes else sent)])
            *by_group, rest = np.split(bits, np.cumsum(list(map(len, own))))
            answers.append(rest.copy())
            for group, results in zip(own, by_group, strict=True):
                if len(found) < len(circuit.bases):
                    variances.append(self._variance(len(found), results[: group.raw]))
                found.append(InsertionMeans.of(group, results))
        check = self._learn(circuit, probes, np.concatenate(answers), may_drift=True) if probes else None
        if check and self._scouts:  # the result does not rest on the scouting job, so a drift since then does no harm
            check = replace(check, drift_odds=0.0)
        return found, np.array(variances), check

    def _draw_probes(self, circuits: int) -> Probes:
        return draw_probes(self.circuit.template, self._survey.targets, circuits // REPEATS, self._rng)

    def _twirled(self, circuit: TwirledCircuit, parts: Sequence[Variants]) -> Randomisations:
        return twirled(circuit.timeline, Variants.joined(parts), self._rng)

    def _run(self, runner: Runner, batches: Sequence[tuple[TwirledCircuit, Randomisations]]) -> list[Bits]:
        """One job, with its circuits in a random order. The bits come back in the given one, with the twirls undone."""
        orders = [self._rng.permutation(len(sent.angles)) for _, sent in batches]
        shuffled = [(circuit, sent.angles[order]) for (circuit, sent), order in zip(batches, orders, strict=True)]
        found = [bits[np.argsort(order)] for bits, order in zip(runner(shuffled, self.shots), orders, strict=True)]
        for bits, (_, sent) in zip(found, batches, strict=True):
            bits ^= sent.flipped[:, None]
        return found

    def _learn(self, circuit: TwirledCircuit, probes: Probes, bits: Bits, may_drift: bool) -> Check:
        answers = Answers.measured(probes, CircuitRates(circuit.errors, self.rates.posterior), bits)
        posterior, check = answers.absorbed(self.rates.posterior, may_drift)
        self.rates = CircuitRates(self.circuit.errors, posterior)
        self._correlation = answers.intraclass_correlation
        return check

    def _variance(self, basis: int, bits: Bits) -> float:
        """That of one shot in this basis, summed over the results, from raw circuits' bits."""
        shots = bits.reshape(-1, bits.shape[2])
        values = parities(shots[:: len(shots) // _PILOT_SHOTS + 1], self.circuit.bases[basis].strings)
        return float((values @ self._survey.coefficients[basis].T).var(axis=0).sum())
