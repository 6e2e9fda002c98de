"""The gadgets under a layer model or rules for gates, after probes have measured the strengths of that model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from pennylane.tape import QuantumScript
from pennylane.typing import ResultBatch

from ...calibration.choice import CalibrationNoise
from ...errors import QnecError, warn
from ...execution.executor import Executor
from ...learning.fit import covering
from ...learning.readings import Check
from ...learning.strengths import (
    PairProbe,
    PairReadings,
    Rescaled,
    WirePair,
    expected_errors,
    noise_of,
    readout_of,
)
from ...modelling.modelled import ModelledCircuit
from ...modelling.noise_source import model_circuit
from ...noise.choices import Noise
from ...noise.layered import LayerNoise
from ...noise.model import Model
from ...settings import Settings
from ...tapes.measurements import marginal
from ...tapes.reading import Batch
from ..base import Bill, Measurement, Method, for_drawing_only
from ..estimate import ErrorBudget, Estimate
from ..memory import Memory, warn_if_failed
from .groups import choose_groups
from .method import Gadgets
from .probes import ProbeTape, ProbeWriter, matching

_FIRST_PROBES, _LATER_PROBES = 12, 4  # for each set of wires
_LEAST_SHOTS_A_PROBE, _EXACT_SHOTS = 25, 1e10
# A correction's error from one shot of probes, over its size times the error from one shot of the group.
_COST_OF_LEARNING = 4


@dataclass(frozen=True)
class ProbeBudget:
    """The probes of one tape.

    Attributes:
        sets: the pairs of wires that each probe covers.
        shots: those of each probe, or ``None`` without shots.
        tape: the user's tape, with the shots that the probes leave.
        is_first: whether most of this noise has not been probed before.
    """

    sets: list[list[WirePair]]
    shots: int | None
    tape: QuantumScript
    is_first: bool = False

    @property
    def all_shots(self) -> int:
        return len(self.sets) * (self.shots or 0)


class FittedGadgets(Method):
    """Sends a job of probes, fits the model's strengths to them, and hands the tape to `Gadgets` with that model."""

    name = "gadgets"
    is_default = True

    @classmethod
    def serves(cls, settings: Settings, noise: Noise | None) -> bool:
        return settings.uses_learned_noise and not isinstance(noise, CalibrationNoise)

    def __init__(self, circuit: ModelledCircuit, executor: Executor, memory: Memory) -> None:
        super().__init__(circuit, executor, memory)
        self._by_gate = not isinstance(memory.start, LayerNoise)
        # Whatever the group would refuse is refused now, before a probe has run.
        settings = replace(self.settings, order=int(self.settings.order != 0))
        self._groups = groups = choose_groups(model_circuit(self.tape, settings, circuit.destination))
        model, moments = groups.modelled.model, groups.bases[0].base.moments if groups.bases else ()
        noise = [own for moment in moments for own in noise_of(moment, model, circuit.wires, self._by_gate)]
        measured = dict.fromkeys(wire for entry in groups.bases for wire in entry.base.axes)
        self.published = expected_errors(noise + [own for wire in measured for own in readout_of(wire, model)])
        self._copies = len(groups.bases) * (self.tape.batch_size or 1)
        self._budget(self.memory.knows(self.published), np.random.default_rng(0))

    def bill(self, earlier: Sequence[Method], gradient: bool) -> Bill:
        follows = any(
            isinstance(own, FittedGadgets) and own.published.keys() == self.published.keys() for own in earlier
        )
        probes = self._budget(follows or self.memory.knows(self.published), self._generator())
        bill = self._gadgets(probes.tape).bill(earlier, gradient)
        left = (probes.tape.shots.total_shots or 1) * self._copies
        return replace(
            bill,
            circuits=bill.circuits + len(probes.sets),
            shots=bill.shots and bill.shots + probes.all_shots,
            # The share of the probes is chosen so that this is also what the model's error adds.
            variance=lambda multiples: bill.variances_at(multiples) * (1 + probes.all_shots / (left or 1)) ** 2,
            probe_circuits=len(probes.sets),
            probe_shots=probes.all_shots,
            probes_run_first=bool(probes.sets),
        )

    def measure(self) -> Measurement:
        probes, check = self._run_probes()
        tapes, estimate_from = self._gadgets(probes.tape).measure()
        return tapes, lambda results: self._with_probes(estimate_from(results), probes, check)

    def rehearse(self) -> Measurement | None:
        """The probes share a job with the group, whose weights therefore rest on the model from before them."""
        probes, probe_tapes = self._draw_probes()
        if not probe_tapes:
            return None
        gadgets = self._gadgets(probes.tape)
        before, (tapes, estimate_from) = gadgets.bill((), False), gadgets.measure()

        def finish(results: ResultBatch) -> Estimate:
            found = estimate_from(results[: len(tapes)])
            check = self._learn(probe_tapes, results[len(tapes) :], probes.is_first)
            after = self._gadgets(probes.tape).bill((), False)
            found = self._with_probes(found, probes, check)

            def errors(slopes: np.ndarray) -> ErrorBudget:
                """Those that the group would have had under the new model."""
                own = found.errors(slopes)
                stronger = after.total_noise / (before.total_noise or 1)
                return replace(own, shots=own.shots * (after.gamma / before.gamma) ** 2, rates=own.rates * stronger**2)

            return replace(found, errors=errors)

        return [*tapes, *(own.tape for own in probe_tapes)], finish

    def _with_probes(self, found: Estimate, probes: ProbeBudget, check: Check | None) -> Estimate:
        """Add the probes' shots, and the error that the learned strengths bring."""
        rates = self.memory.noise.rates.values() if self.memory.noise else ()
        # Which source a correction came from is not known, so each is taken to be off in the same direction.
        uncertainty = sum(rate.stderr for rate in rates) / (sum(rate.learned for rate in rates) or 1)

        def errors(slopes: np.ndarray) -> ErrorBudget:
            return replace(found.errors(slopes), rates=(uncertainty * slopes @ (found.mitigated - found.raw)) ** 2)

        shots = (self.tape.shots.total_shots or 0) * self._copies
        return replace(found, errors=errors, check=check, shots=shots, probe_shots=probes.all_shots)

    def expand(self) -> Batch:
        probes, check = self._run_probes()
        warn_if_failed(check)
        return self._gadgets(probes.tape).expand()

    def draw(self) -> Batch:
        return self._gadgets(self.tape).draw()[0], for_drawing_only

    def _generator(self) -> np.random.Generator:
        return self.memory.generator(self.settings.seed, self.circuit.adapter)

    def _gadgets(self, tape: QuantumScript) -> Gadgets:
        circuit = model_circuit(tape, replace(self.settings, rescale=self._rescaled), self.circuit.destination)
        return Gadgets(circuit, self.executor, self.memory)

    def _rescaled(self, model: Model) -> Model:
        if (posterior := self.memory.posterior) is None:
            return model
        return Rescaled(model, dict(zip(posterior.evidence.sources, posterior.factors, strict=True)), self._by_gate)

    def _budget(self, is_known: bool, rng: np.random.Generator) -> ProbeBudget:
        if not (self.published and self.settings.order != 0 and self.settings.learn):
            return ProbeBudget([], None, self.tape)
        is_upkeep = is_known and self.settings.precision is None
        weight = _COST_OF_LEARNING * min(self._groups.noise, 0.3) * (0.3 if is_upkeep else 1)
        share = float(np.clip(weight / (1 + weight), 0.03, 0.2 if is_upkeep else 0.35))
        sets = [
            own for _ in range(_LATER_PROBES if is_upkeep else _FIRST_PROBES) for own in matching(self.circuit, rng)
        ]
        if not self.tape.shots:
            return ProbeBudget(sets, None, self.tape, not is_known)
        budgets, copies = list(self.tape.shots), self._copies
        if sum(budget // 2 for budget in budgets) * copies < _LEAST_SHOTS_A_PROBE * len(sets):
            least = math.ceil(2 * _LEAST_SHOTS_A_PROBE * len(sets) / copies) + 2
            raise QnecError(f"The shots are too few to learn the noise. The least is {least}.")
        shots = max(sum(int(share * budget) for budget in budgets) * copies // len(sets), _LEAST_SHOTS_A_PROBE)
        left = [budget - math.ceil(shots * len(sets) / copies * budget / sum(budgets)) for budget in budgets]
        return ProbeBudget(sets, shots, self.tape.copy(shots=left), not is_known)

    def _draw_probes(self) -> tuple[ProbeBudget, list[ProbeTape]]:
        rng = self._generator()
        probes = self._budget(self.memory.knows(self.published), rng)
        writer = ProbeWriter(self.circuit, self.memory.start, sum(self.published.values()), self._by_gate)
        return probes, [writer.probe(pairs, probes.shots, rng) for pairs in probes.sets]

    def _run_probes(self) -> tuple[ProbeBudget, Check | None]:
        probes, tapes = self._draw_probes()
        if tapes:
            return probes, self._learn(tapes, self.executor.run([own.tape for own in tapes]), probes.is_first)
        if self.published and self.settings.order != 0:
            self.memory.require_known(self.published)
        return probes, None

    def _learn(self, tapes: list[ProbeTape], results: ResultBatch, is_first: bool) -> Check | None:
        self.memory.evaluations += 1
        probes = []
        for own, result in zip(tapes, results, strict=True):
            shots = own.tape.shots.total_shots or _EXACT_SHOTS
            probes += [
                PairProbe(pair, events, marginal(np.asarray(result), own.wires, list(pair))[0], shots)
                for pair, events in own.events.items()
            ]
        met = dict.fromkeys(source for probe in probes for source in probe.sources)
        if (
            missed := sorted({source.context or source.kind for source in self.published if source not in met})
            * is_first
        ):
            warn(f"No probe met some of the noise of {', '.join(missed)}. Its strength follows that of the rest.")
        if not probes:
            return None
        posterior, half = covering(self.memory.posterior, [*self.published, *met]), len(probes) // 2 * is_first
        if half:
            posterior = PairReadings(probes[:half], posterior.position).absorbed(posterior)[0]
        posterior, check = PairReadings(probes[half:], posterior.position).absorbed(posterior, may_drift=not half)
        self.memory.remember(posterior, self.published, check)
        return check
