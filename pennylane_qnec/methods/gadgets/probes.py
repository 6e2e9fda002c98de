"""Probes for a model with no clock: the user's own gates on separate pairs of wires, whose answers are known."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from ...circuits import ir
from ...circuits.ir import Gate, Moment, Wire
from ...learning.strengths import (
    PairEvent,
    WirePair,
    noise_of,
    readout_of,
)
from ...modelling.modelled import ModelledCircuit
from ...modelling.noise_source import model_circuit
from ...modelling.readout import SomeMeasurements
from ...noise.choices import Noise
from ...noise.layered import LayerNoise
from ...noise.model import Model
from ...tapes.matrices import gate_matrix
from ...tapes.tensors import is_traced

_WIRES_A_PROBE = 6
_ERRORS_A_PROBE = 0.3  # on each wire; a decay is measured best when it is this large
_MOST_GATES_A_PAIR = 120
_KEPT_GATES = 0.7


@dataclass(frozen=True)
class ProbeTape:
    tape: QuantumScript
    wires: list[Wire]
    events: dict[WirePair, list[PairEvent]]


@dataclass(frozen=True)
class ProbeWriter:
    """
    Attributes:
        circuit: the user's.
        start: the model from which learning began.
        errors: how many that model expects in the circuit.
        by_gate: whether each gate's name has strengths of its own.
    """

    circuit: ModelledCircuit
    start: Noise | None
    errors: float
    by_gate: bool

    def probe(self, pairs: list[WirePair], shots: int | None, rng: np.random.Generator) -> ProbeTape:
        """The user's own gates within each pair, at random angles, repeated until their noise is plain to see."""
        user, wires = self.circuit, [wire for pair in pairs for wire in pair]
        # A strength that depends on the layer may not be defined past the circuit's last one.
        is_bounded = isinstance(self.start, LayerNoise) and self.start.depends_on_layer
        layers = sum(bool(moment.pause) for moment in user.for_basis({}).moments) if is_bounded else math.inf
        wanted = rng.uniform(0.5, 1.5) * _ERRORS_A_PROBE * len(user.wires) / self.errors
        with qml.QueuingManager.stop_recording():
            ops = [op for pair in pairs for op in _repeated(user.gates, pair, wanted, layers, rng)]
            # As a part of the user's tape, it may meet no rule without being taken for a mistake.
            tape = SomeMeasurements(ops, [qml.probs(wires=wires)], shots=shots)
            probe = model_circuit(tape, user.settings, user.destination)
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
            for event in acting + noise_of(moment, model, list(pair_of), self.by_gate):
                touched = [pair_of.get(wire) for wire in event[0]]
                for pair in set(touched) & set(events):
                    if len(set(touched)) == 1:
                        events[pair].append(event)  # type: ignore[index]
                    else:  # noise that joins it to another wire leaves its answer unknown
                        del events[pair]  # type: ignore[arg-type]
        return {pair: own + [end for wire in pair for end in readout_of(wire, model)] for pair, own in events.items()}


def _is_usable(gate: Gate) -> bool:
    if gate.op is None or gate.name in ir.TIMELESS or gate.condition or gate.writes or len(gate.wires) > 2:
        return False
    return not any(gate.op.ndim_params) or not (gate.op.batch_size or any(map(is_traced, gate.op.data)))


def matching(user: ModelledCircuit, rng: np.random.Generator) -> Iterator[list[WirePair]]:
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
