"""The gadgets under a layer model or rules for gates, after probes have measured the strengths of that model."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.typing import ResultBatch

from ...calibration.choice import CalibrationNoise
from ...circuits import ir
from ...circuits.ir import Gate, Moment, Wire
from ...errors import QnecError, warn
from ...execution.executor import Executor
from ...learning.fit import covering
from ...learning.readings import Check
from ...learning.strengths import (
    PairEvent,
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
from ...modelling.readout import SomeMeasurements
from ...noise.choices import Noise
from ...noise.layered import LayerNoise
from ...noise.model import Model
from ...settings import Settings
from ...tapes.matrices import gate_matrix
from ...tapes.measurements import marginal
from ...tapes.reading import Batch
from ...tapes.tensors import is_traced
from ..base import Bill, Measurement, Method, for_drawing_only
from ..estimate import ErrorBudget, Estimate
from ..memory import Memory, warn_if_failed
from .groups import choose_groups
from .method import Gadgets

_FIRST_PROBES, _LATER_PROBES = 12, 4  # for each set of wires
_WIRES_A_PROBE = 6
_LEAST_SHOTS_A_PROBE, _EXACT_SHOTS = 25, 1e10
_ERRORS_A_PROBE = 0.3  # on each wire; a decay is measured best when it is this large
_MOST_GATES_A_PAIR = 120
_KEPT_GATES = 0.7
_COST_OF_LEARNING = (
    4  # a correction's error from one shot of probes, over its size times the error from one of the group
)


@dataclass(frozen=True)
class ProbeTape:
    tape: QuantumScript
    wires: list[Wire]
    events: dict[WirePair, list[PairEvent]]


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
        )

    def measure(self) -> Measurement:
        probes, check = self._run_probes()
        tapes, estimate_from = self._gadgets(probes.tape).measure()
        rates = self.memory.noise.rates.values() if self.memory.noise else ()
        # Which source a correction came from is not known, so each is taken to be off in the same direction.
        uncertainty = sum(rate.stderr for rate in rates) / (sum(rate.learned for rate in rates) or 1)

        def finish(results: ResultBatch) -> Estimate:
            found = estimate_from(results)

            def errors(slopes: np.ndarray) -> ErrorBudget:
                return replace(found.errors(slopes), rates=(uncertainty * slopes @ (found.mitigated - found.raw)) ** 2)

            shots = (self.tape.shots.total_shots or 0) * self._copies
            return replace(found, errors=errors, check=check, shots=shots, probe_shots=probes.all_shots)

        return tapes, finish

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
            own for _ in range(_LATER_PROBES if is_known else _FIRST_PROBES) for own in _matching(self.circuit, rng)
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

    def _run_probes(self) -> tuple[ProbeBudget, Check | None]:
        rng = self._generator()
        probes = self._budget(self.memory.knows(self.published), rng)
        if probes.sets:
            tapes = [self._probe(self.circuit, pairs, probes.shots, rng) for pairs in probes.sets]
            return probes, self._learn(tapes, probes.is_first)
        if self.published and self.settings.order != 0:
            self.memory.require_known(self.published)
        return probes, None

    def _probe(
        self, user: ModelledCircuit, pairs: list[WirePair], shots: int | None, rng: np.random.Generator
    ) -> ProbeTape:
        """The user's own gates within each pair, at random angles, repeated until their noise is plain to see."""
        wires = [wire for pair in pairs for wire in pair]
        # A strength that depends on the layer may not be defined past the circuit's last one.
        is_bounded = isinstance(self.memory.start, LayerNoise) and self.memory.start.depends_on_layer
        layers = sum(bool(moment.pause) for moment in user.for_basis({}).moments) if is_bounded else math.inf
        wanted = rng.uniform(0.5, 1.5) * _ERRORS_A_PROBE * len(user.wires) / sum(self.published.values())
        with qml.QueuingManager.stop_recording():
            ops = [op for pair in pairs for op in _repeated(user.gates, pair, wanted, layers, rng)]
            # As a part of the user's tape, it may meet no rule without being taken for a mistake.
            tape = SomeMeasurements(ops, [qml.probs(wires=wires)], shots=shots)
            probe = model_circuit(tape, self.settings, self.circuit.destination)
            base = probe.for_basis(dict.fromkeys(wires, "Z"))
            written = base.writer().tape((), base.axes, base.dialect.probs, shots)
        return ProbeTape(written, wires, self._events(base.moments, probe.model, pairs))

    def _events(
        self, moments: Sequence[Moment], model: Model, pairs: list[WirePair]
    ) -> dict[WirePair, list[PairEvent]]:
        pair_of = {wire: pair for pair in pairs for wire in pair}
        events: dict[WirePair, list[PairEvent]] = {pair: [] for pair in pairs}
        for moment in moments:
            acting: list[PairEvent] = [
                (gate.wires, gate_matrix(gate)) for gate in moment.gates if gate.name not in ir.INERT
            ]
            for event in acting + noise_of(moment, model, list(pair_of), self._by_gate):
                touched = [pair_of.get(wire) for wire in event[0]]
                for pair in set(touched) & set(events):
                    if len(set(touched)) == 1:
                        events[pair].append(event)  # type: ignore[index]
                    else:  # noise that joins it to another wire leaves its answer unknown
                        del events[pair]  # type: ignore[arg-type]
        return {pair: own + [end for wire in pair for end in readout_of(wire, model)] for pair, own in events.items()}

    def _learn(self, tapes: list[ProbeTape], is_first: bool) -> Check | None:
        self.memory.evaluations += 1
        probes = []
        for own, result in zip(tapes, self.executor.run([own.tape for own in tapes]), strict=True):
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


def _is_usable(gate: Gate) -> bool:
    if gate.op is None or gate.name in ir.TIMELESS or gate.condition or gate.writes or len(gate.wires) > 2:
        return False
    return not any(gate.op.ndim_params) or not (gate.op.batch_size or any(map(is_traced, gate.op.data)))


def _matching(user: ModelledCircuit, rng: np.random.Generator) -> Iterator[list[WirePair]]:
    """All the wires in pairs, along the circuit's own gates where that can be, a few pairs at a time."""
    links = [gate.wires for gate in user.gates if _is_usable(gate) and len(gate.wires) == 2]
    taken: dict[Wire, WirePair] = {}
    for pair in [*(links[index] for index in rng.permutation(len(links))), *((wire,) for wire in user.wires)]:
        if taken.keys().isdisjoint(pair):
            taken.update(dict.fromkeys(pair, pair))
    pairs = list(dict.fromkeys(taken.values()))
    parts = math.ceil(len(taken) / _WIRES_A_PROBE)
    return (pairs[part::parts] for part in range(parts))


def _repeated(
    gates: Sequence[Gate], pair: WirePair, times: float, layers: float, rng: np.random.Generator
) -> list[Operator]:
    """Some kinds of gate are left out of each probe, which tells their noise from that of the others."""
    own = [gate for gate in gates if _is_usable(gate) and set(gate.wires) <= set(pair)]
    kept = {name for name in dict.fromkeys(gate.name for gate in own) if rng.random() < _KEPT_GATES}
    count = int(min(max(times, 1) * max(len(own), 1), _MOST_GATES_A_PAIR, layers - 2))
    body = [_at_random(gate.op, rng) for gate in own if gate.name in kept] or [qml.Identity(pair[0])]
    opening, closing = ([qml.RY(rng.uniform(0, 2 * np.pi), wire) for wire in pair] for _ in range(2))
    return [
        *opening,
        *(body[index % len(body)] for index in range(count)),
        *closing * int(layers > 1 and rng.random() < 0.5),
    ]


def _at_random(op: Operator, rng: np.random.Generator) -> Operator:
    if any(op.ndim_params) or not op.data:
        return op
    return qml.ops.functions.bind_new_parameters(op, rng.uniform(0, 2 * np.pi, len(op.data)).tolist())
