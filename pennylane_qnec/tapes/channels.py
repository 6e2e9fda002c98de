"""PennyLane's own noise: a ``qml.NoiseModel``, and channels written inside a circuit."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Channel, Operator

from ..algebra.channels import NotInvertible, Part, split_channel
from ..algebra.pauli import transfer_matrix
from ..circuits.ir import AHEAD, CHANNEL, TIMELESS, Gate, Moment, Site, Wire, host_of
from ..errors import QnecError
from ..noise.model import Model
from .tensors import is_traced, plain
from .writing import plain_operation


def sites_of(op: Operator, wires: Sequence[Wire]) -> list[Site]:
    """A noise operation as sites on ``wires``, which stand for its own."""
    try:
        if any(map(is_traced, op.data)) or op.batch_size:
            raise NotInvertible("its strength is batched or is being differentiated; give it plain numbers")
        if len(wires) > 2:
            raise NotInvertible("it acts on more than two wires")
        if not isinstance(op, Channel) and not op.has_matrix:
            raise NotInvertible("it has neither Kraus operators nor a matrix")
        kraus = op.kraus_matrices() if isinstance(op, Channel) else [op.matrix()]
        parts = _split(transfer_matrix(*map(plain, kraus)).tobytes(), 4 ** len(wires))
    except NotInvertible as reason:
        raise QnecError(f"The channel {op.name} on wires {op.wires.tolist()} cannot be inverted: {reason}.") from None
    return [Site(tuple(wires[position] for position in positions), decay) for positions, decay in parts]


@lru_cache(maxsize=4096)
def _split(content: bytes, size: int) -> list[Part]:
    return split_channel(np.frombuffer(content).reshape(size, size))


def marked_for_cancelling(gates: Iterable[Gate]) -> list[Gate]:
    return [
        replace(gate, to_cancel=tuple(sites_of(gate.op, gate.wires))) if gate.name == CHANNEL else gate
        for gate in gates
    ]


def mended(model: qml.NoiseModel) -> qml.NoiseModel:
    """``qml.from_qiskit_noise`` turns a backend's reset errors into rules that raise on a controlled gate."""
    is_simple = qml.BooleanFn(lambda op: not op.arithmetic_depth)
    rules = {is_simple & rule if "OpIn(['Reset'])" in str(rule) else rule: add for rule, add in model.model_map.items()}
    return qml.NoiseModel(rules, model.meas_map, **model.metadata)


class PennyLaneNoise(Model):
    """The noise that ``qml.add_noise`` would add to each operation of our tapes."""

    def __init__(self, model: qml.NoiseModel) -> None:
        self._model = mended(model)
        self._found: dict[Gate, list[Site]] = {}

    def arrange(self, gates: Sequence[Gate], layer: int) -> list[Moment]:
        """One gate a moment, since a rule may put noise before its gate, or on other wires."""
        moments = []
        for gate in gates:
            if gate.name not in TIMELESS:
                op = self._operation(gate)
                before, after = self._around(op, self._model.model_map)
                self._found[gate] = self._sites(after, gate.wires)
                if before:
                    moments.append(self._ahead(before, gate.wires))
            moments.append(Moment((gate,)))
        return moments

    def before_measuring(self, measurement: MeasurementProcess) -> list[Moment]:
        _, noise = self._around(measurement, self._model.meas_map)
        return [self._ahead(noise, ())] if noise else []

    def gate_sites(self, gate: Gate, layer: int) -> Sequence[Site]:
        return self._found.get(gate, ())

    def touches(self, measurements: Iterable[MeasurementProcess]) -> bool:
        """Whether any rule applies to the gates seen so far, or to these measurements."""
        return any(self._found.values()) or any(rule(m) for rule in self._model.meas_map for m in measurements)

    def _ahead(self, noise: list[Operator], wires: tuple[Wire, ...]) -> Moment:
        marker = Gate(AHEAD, wires)
        self._found[marker] = self._sites(noise, wires)
        return Moment((marker,))

    @staticmethod
    def _operation(gate: Gate) -> Operator:
        if gate.condition or gate.writes:
            raise QnecError(
                "A qml.NoiseModel cannot be cancelled in a circuit with mid-circuit outcomes, because the gates "
                "that it meets depend on how the device defers them. Apply qml.defer_measurements first."
            )
        return plain_operation(gate, [host_of(wire) for wire in gate.wires])

    @staticmethod
    def _sites(noise: list[Operator], wires: tuple[Wire, ...]) -> list[Site]:
        ours = {host_of(wire): wire for wire in wires}
        return [site for op in noise for site in sites_of(op, [ours.get(wire, wire) for wire in op.wires])]

    def _around(self, subject: Any, rules: Mapping[Callable, Callable]) -> tuple[list[Operator], list[Operator]]:
        before: list[Operator] = []
        after: list[Operator] = []
        for applies, add in rules.items():
            if applies(subject):
                noise = qml.tape.make_qscript(add)(subject, **self._model.metadata).operations
                # A rule that queues the gate itself says where the gate goes among its noise.
                at = next((index for index, op in enumerate(noise) if qml.equal(op, subject)), -1)
                before, after = noise[: max(at, 0)] + before, after + noise[at + 1 :]
        return before, after
