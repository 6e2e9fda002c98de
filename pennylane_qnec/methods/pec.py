"""Probabilistic error cancellation (PEC) on a twirled circuit, with a Pauli noise model that probes have learned.

This is the one module that joins the mathematics in the packages ``twirling``, ``learning`` and ``pec`` to PennyLane.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pennylane as qml
from numpy.typing import NDArray
from pennylane.ops import MeasurementValue
from pennylane.tape import QuantumScript
from pennylane.typing import Result

from ..calibration.choice import CalibrationNoise
from ..circuits.ir import CHANNEL, MEASURE, Bit, Condition, Gate, Moment, Wire, is_pair
from ..circuits.machine import label_of
from ..compilation.template import is_symbolic
from ..errors import QnecError, warn
from ..execution.executor import Executor
from ..hardware.billing import Cost
from ..modelling.bad_qubits import compiled_around
from ..modelling.footprint import Footprint
from ..modelling.mismatch import warn_of_other_noise
from ..modelling.placed import PlacedCircuit
from ..noise.choices import Noise
from ..pec.budget import ShotBudget
from ..pec.circuit import TwirledCircuit
from ..pec.estimates import Estimates
from ..pec.experiment import Experiment, Probing
from ..settings import Settings
from ..tapes.measurements import ParitySample
from ..tapes.reading import Batch
from ..tapes.writing import Dialect, Writer
from ..twirling.cliffords import Floats
from ..twirling.randomisations import OpenAngle, twirled
from ..twirling.template import template_of
from .base import Bill, Method, for_drawing_only, total_cost
from .estimate import ErrorBudget, Estimate
from .memory import Memory
from .sequential import SequentialMethod
from .sweeps import Sweep

_IMPLIED_LEVEL = 3
_KEPT_CIRCUITS = 8
_MANY_JOBS = 200
_HOPELESS = 0.2  # a standard error, as a share of the observable's size
_MOST_CIRCUITS_OF_A_GRADIENT, _LEAST_CIRCUITS_A_SHIFT = 8, 32  # the first in units of max_circuits
_BIAS_OVER_ERROR, _JUDGED_RESULTS = 1.5, 64
_LARGE_DESIGN_EFFECT = 1.5
_MUCH_LARGER = 3
_REGRESSION = (
    "No order is cut off. The weights trade a small bias for less shot noise, and a report estimates that bias."
)
_RANDOMISATIONS = "Each circuit is one randomisation of the same twirled, decoupled template."


class PauliCancellation(SequentialMethod):
    """The circuit is compiled once, as a template. Probes, twirls and inserted Paulis only change its angles."""

    name = "pec"
    is_default = True
    circuit: PlacedCircuit

    @classmethod
    def serves(cls, settings: Settings, noise: Noise | None) -> bool:
        return settings.uses_learned_noise and isinstance(noise, CalibrationNoise)

    def __init__(self, circuit: PlacedCircuit, executor: Executor, memory: Memory) -> None:
        super().__init__(circuit, executor, memory)
        if self.settings.allocation == "equal" or not self.settings.prune:
            raise QnecError(
                "allocation='equal' and prune=False ask for the paper's group, and learned noise on a calibrated "
                "device has a group of its own. Leave them out, or drop learn."
            )
        level = _IMPLIED_LEVEL if circuit.asked_level is None else circuit.asked_level
        bad_places = memory.bad_places() if circuit.has_open_layout else {}
        self.compiled, self._move = compiled_around(circuit, level, bad_places)
        if any(gate.name == CHANNEL for gate in circuit.gates):
            raise QnecError(
                "A channel written in the circuit cannot be twirled and learned. Take it out, or drop learn."
            )
        self.angles = [gate.params[0] for gate in self.compiled.gates if _is_input(gate)]
        if self.strings.count:
            self.twirled = self._twirled()

    def _twirled(self) -> TwirledCircuit:
        # An outcome has a new name on every call.
        written = [gate.writes for gate in self.compiled.gates if gate.writes]
        place: dict[Wire, Wire] = {bit: Bit(f"outcome{index:06}") for index, bit in enumerate(written)}
        gates = [_renamed(gate, place) for gate in self.compiled.gates]
        place.update(self.compiled.ends_on)
        bases = [[{place[wire]: letter for wire, letter in string} for string in basis] for basis in self.strings.bases]
        key = tuple(map(_structure, gates)), tuple(tuple(tuple(string.items()) for string in basis) for basis in bases)
        known = self.memory.circuits
        if key not in known:
            measured = dict.fromkeys(wire for basis in bases for string in basis for wire in string)
            reads = sorted(measured, key=lambda wire: isinstance(wire, Bit))
            template = template_of(gates, reads, _is_input)
            for edge in template.reads.values():
                self.circuit.model.require_readable(template.wires[edge])
            if len(known) == _KEPT_CIRCUITS:
                del known[next(iter(known))]
            known[key] = TwirledCircuit(template, self.circuit.model.machine, bases)
        return known[key]

    def reach(self) -> np.ndarray:
        return self.twirled.reach

    def _shots_of_a_value(self, sweep: Sweep) -> int:
        return sweep.shots * len(self.strings.bases) * sweep.batch

    def _experiment(self, sweep: Sweep, follows: bool = False) -> Experiment:
        """With ``follows``, it is planned as if an experiment on the same circuit had run."""
        settings, batch, bases = self.settings, sweep.batch, len(self.strings.bases)
        evaluations, shots = max(sweep.shares.sum() / batch, 1), self._shots_of_a_value(sweep)
        circuits = settings.max_circuits * batch * min(round(evaluations), _MOST_CIRCUITS_OF_A_GRADIENT)
        if len(sweep.points) > batch:
            circuits = max(circuits, _LEAST_CIRCUITS_A_SHIFT * len(sweep.points) * bases)
        order = None if settings.order == "auto" else math.inf if settings.order == "all" else settings.order
        adapter, memory = self.circuit.adapter, self.memory
        total = round(shots * evaluations)
        budget = ShotBudget(total, circuits, shots, order, settings.tolerance, adapter.least_shots, adapter.circuit_fee)
        probing: Probing = None
        if settings.learn and order != 0:
            is_known = follows or memory.knows(self.twirled.errors.by_source())
            # The probes of much smaller calls are too few for this one to lean on.
            needs_more = settings.precision is not None or 0 < _MUCH_LARGER * memory.most_shots < shots
            probing = "first" if not is_known else "in full" if needs_more else "later"
        return Experiment(
            self.twirled,
            sweep.points,
            sweep.shares,
            self.strings.coefficients,
            budget,
            memory.posterior,
            probing,
            memory.generator(settings.seed, adapter),
            memory.scatter.get(self.twirled),
        )

    def bill_for(self, sweeps: Sequence[Sweep], earlier: Sequence[Method]) -> Bill:
        sources = self.twirled.errors.sources
        others = (own.twirled for own in earlier if isinstance(own, PauliCancellation) and own.strings.count)
        follows = any(own.errors.sources == sources for own in others)
        experiments = [self._experiment(own, follows=follows or index > 0) for index, own in enumerate(sweeps)]
        forecasts, timeline = [own for each in experiments for own in each.forecasts], self.twirled.timeline
        qubits = tuple(map(label_of, self.twirled.template.starts))
        return Bill(
            circuits=sum(own.circuits for own in experiments),
            shots=sum(own.circuits * own.shots for own in experiments),
            variance=lambda multiples: sweeps[0].shots * multiples * experiments[0].expected_variances(multiples),
            gamma=max(float(own.gammas.max()) for own in forecasts),
            total_noise=max(own.total_noise for own in forecasts),
            order="all" if self.settings.order == "auto" else self.settings.order,
            advised_order=max(own.best_order for own in forecasts),
            sampled=True,
            bias_bound=max(map(_bias_bound, experiments)),
            probe_circuits=sum(own.probe_circuits for own in experiments),
            probe_shots=sum(own.probe_circuits * own.shots for own in experiments),
            probes_run_first=experiments[0].has_scouting_job,
            cost=total_cost([self._cost(own) for own in experiments]),
            footprint=Footprint(qubits, sum(map(is_pair, self.twirled.gates)), timeline.length * timeline.tick),
            notes=self._notes(experiments[0]),
        )

    def _notes(self, experiment: Experiment) -> tuple[str, ...]:
        notes = [_RANDOMISATIONS, *[_REGRESSION] * (self.settings.order == "auto"), *filter(None, [self._move])]
        if (effect := experiment.design_effect) > _LARGE_DESIGN_EFFECT:
            notes.append(
                "In the last call, equal circuits differed by more than their shots explain. With "
                f"{experiment.shots:,} shots a circuit, that makes the variance {effect:.1f} times as large. "
                "A higher max_circuits lowers it, and shots_for assumes that you raise it with the shots."
            )
        return tuple(notes)

    def _cost(self, experiment: Experiment, within_cap: bool = False) -> Cost | None:
        """What hardware would charge. It also refuses what the device cannot run."""
        jobs = [
            [self._tape(own, _placeholder_angles(count, own.columns), experiment.shots) for own, count in job]
            for job in experiment.jobs()
        ]
        cost_of = self.circuit.adapter.cost_of_tapes
        if within_cap:
            return cost_of([tape for job in jobs for tape in job], within_cap=True)
        return total_cost(list(map(cost_of, jobs)))

    def run(self, sweep: Sweep) -> Estimate:
        experiment = self._experiment(sweep)
        with self.circuit.adapter.one_call():  # a gradient's jobs may run after the QNode's call has returned
            self._warn_before(experiment)
            findings = experiment.run(self._sample)
        self.memory.evaluations += 1
        self.memory.most_shots = max(self.memory.most_shots, self._shots_of_a_value(sweep))
        self.memory.scatter[self.twirled] = findings.scatter
        if findings.check:
            self.memory.remember(findings.posterior, self.twirled.errors.by_source(), findings.check)
        estimates = findings.estimates
        self._warn_after(estimates)
        return Estimate(
            totals=dict(zip(findings.names, estimates.totals, strict=True)),
            errors=lambda slopes: ErrorBudget(*estimates.variances(slopes), bias=estimates.bias(slopes)),
            raw_variance=estimates.raw_variance,
            bias_bound=_bias_bound(experiment),
            shots=experiment.circuits * experiment.shots,
            probe_shots=experiment.probe_circuits * experiment.shots,
            check=findings.check,
            notes=(self._unmodelled(),),
        )

    def _tape(self, circuit: TwirledCircuit, angles: Floats, shots: int) -> QuantumScript:
        return randomised_tape(circuit, self.circuit.dialect, angles, shots, self.circuit.adapter.truncates)

    def _sample(self, batches: Sequence[tuple[TwirledCircuit, Floats]], shots: int) -> list[NDArray[np.bool_]]:
        results = self.executor.stream([self._tape(circuit, angles, shots) for circuit, angles in batches])
        return [bits_of(result, len(angles), shots) for result, (_, angles) in zip(results, batches, strict=True)]

    def draw(self) -> Batch:
        """One randomisation of the circuit."""
        if not self.strings.count:
            return [], for_drawing_only
        sweep, circuit = self.shifts()[0].sweep([0]), self.twirled
        drawn = twirled(
            circuit.timeline, circuit.variants(sweep.points[0], circuit.bases[0], 1), np.random.default_rng(0)
        )
        return [self._tape(circuit, drawn.angles[0], sweep.shots)], for_drawing_only

    def _warn_before(self, experiment: Experiment) -> None:
        if self._move:
            self.circuit.destination.warn_once(f"moved to {self.compiled.qubits}", self._move)
        if not self.settings.learn:
            self.memory.require_known(self.twirled.errors.by_source())
            warn_of_other_noise(self.circuit, lambda: self.circuit.for_basis(dict(self.strings.bases[0][0])))
        cost = self._cost(experiment, within_cap=True)
        if cost and cost.jobs > max(_MANY_JOBS, experiment.circuits // 2):
            warn(f"This device takes {cost.jobs} jobs for the twirled circuits. On IBM's backends, qnec.ibm takes two.")
        if (gamma := max(float(own.gammas.max()) for own in experiment.forecasts)) > self._hopeless_gamma:
            self._warn_of_lost_signal(gamma)

    def _warn_of_lost_signal(self, gamma: float) -> None:
        remedy = "Use more shots, a shorter circuit, or other qubits."
        remedy += " Without order=, the weights are chosen for the least error." * (self.settings.order != "auto")
        self.circuit.destination.warn_once(
            "hopeless",
            f"So little of the signal survives that the shot noise grows {gamma:,.0f} times, and the result says "
            f"little. {remedy}",
        )

    def _warn_after(self, estimates: Estimates) -> None:
        """Judge the results at the first point, in a plain call as in a report."""
        slopes = self.strings.coefficients[:_JUDGED_RESULTS]
        first, order = Estimates(estimates.groups[: len(self.twirled.bases)]), self.settings.order
        errors = np.sqrt(sum(first.variances(slopes)))
        gammas = errors * min(self.tape.shots) ** 0.5 / np.maximum(np.linalg.norm(slopes, axis=1), 1e-300)
        if gammas.max() > self._hopeless_gamma:  # the probes may have shown more noise than was expected
            self._warn_of_lost_signal(gammas.max())
        if order != 0 and (first.bias(slopes) > _BIAS_OVER_ERROR * errors).any():
            remedy = "Raise max_circuits, or set order='all'" if order == "auto" else "Leave order= out"
            message = f"A bias larger than the error bar is likely at order={order!r}. {remedy}."
            self.circuit.destination.warn_once("bias", message)

    @property
    def _hopeless_gamma(self) -> float:
        return max(_HOPELESS * min(self.tape.shots) ** 0.5, 10)

    def _unmodelled(self) -> str:
        gates = self.compiled.gates
        kinds = ["leakage", "noise that changes within a job", "errors that join qubits which are not neighbours"]
        kinds += ["what a mid-circuit measurement does to other qubits"] * any(gate.name == MEASURE for gate in gates)
        kinds += ["the wait for feed-forward"] * any(gate.condition for gate in gates)
        listed = f"{', '.join(kinds[:-1])} or {kinds[-1]}"
        return f"The model has no terms for {listed}. raw is the twirled, decoupled circuit's."


def _bias_bound(experiment: Experiment) -> float:
    return sum(own.bias_bound for own in experiment.forecasts)


def _placeholder_angles(circuits: int, columns: int) -> Floats:
    """Angles that differ from circuit to circuit, for pricing. They take no memory."""
    return np.broadcast_to(np.arange(circuits, dtype=float)[:, None], (circuits, columns))


def randomised_tape(
    circuit: TwirledCircuit, dialect: Dialect, angles: Floats, shots: int, names_strings: bool = False
) -> QuantumScript:
    """``angles`` is by (circuit, RZ), or for one circuit.

    It samples the measured qubits, and then the recorded bits. With ``names_strings``, the sample says which parities
    will be read, for a simulator that cannot hold their joint distribution.
    """
    gates = [
        replace(gate, params=(angles[..., gate.params[0].index],))
        if gate.params[:1] and isinstance(gate.params[0], OpenAngle)
        else gate
        for gate in circuit.gates
    ]
    writer = Writer([Moment((gate,)) for gate in gates], list(circuit.template.starts), dialect)
    with qml.QueuingManager.stop_recording():
        operations = writer.operations()
        wires = [dialect.labels.get(qubit, qubit) for qubit in circuit.template.ends]
        bits = [MeasurementValue([writer.recorded[bit]]) for bit in circuit.template.reads if isinstance(bit, Bit)]
        measurements = [qml.sample(wires=wires, dtype=np.uint8)] if wires else []
        if wires and names_strings:
            strings = np.unique(np.vstack([basis.strings[:, : len(wires)] for basis in circuit.bases]), axis=0)
            measurements = [ParitySample(wires, strings[strings.any(axis=1)])]
        measurements += [qml.sample(bits)] if bits else []
    return QuantumScript(operations, measurements, shots=shots, trainable_params=[])


def bits_of(result: Result, circuits: int, shots: int) -> NDArray[np.bool_]:
    """By (circuit, shot, measured bit)."""
    parts = result if isinstance(result, tuple) else [result]
    return np.concatenate([np.asarray(part, dtype=bool).reshape(circuits, shots, -1) for part in parts], axis=2)


def _is_input(gate: Gate) -> bool:
    return gate.name in ("RZ", "RX") and is_symbolic(gate.params[0])


def _renamed(gate: Gate, bits: dict) -> Gate:
    if gate.condition:
        return replace(
            gate, condition=Condition(tuple(bits[bit] for bit in gate.condition.bits), gate.condition.true_for)
        )
    return replace(gate, writes=bits[gate.writes]) if gate.writes else gate


def _structure(gate: Gate) -> Hashable:
    return gate.name, gate.wires, None if _is_input(gate) else tuple(map(float, gate.params)), gate.condition
