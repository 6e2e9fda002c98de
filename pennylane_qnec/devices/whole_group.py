"""The tuned path: qnec.mixed runs a whole group from one tape."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import MeasurementProcess

from ..circuits.ir import Gate, Moment, Wire
from ..errors import QnecError
from ..estimation.arrays import contract
from ..expansion.group import Group
from ..noise.model import Model
from ..simulation.branches import Chunk, chunks
from ..simulation.compiler import Event, Insertions, compile_events, noisy_events, reading
from ..simulation.one_pass import OnePass
from ..tapes.matrices import gate_matrix
from .tasks import Pending


@dataclass(frozen=True, eq=False)
class WholeGroup:
    """A group for one basis. ``gates`` are the tape's operations, in order."""

    moments: Sequence[Moment]
    wires: Sequence[Wire]  # those in the light cone
    gates: Sequence[Gate]
    axes: Mapping[Wire, str]
    device_model: Model
    circuits: Group | OnePass

    @property
    def size(self) -> int:
        return self.circuits.circuits if isinstance(self.circuits, OnePass) else len(self.circuits.circuits)

    @property
    def rows(self) -> int:
        return len(self.circuits.mixing) if isinstance(self.circuits, OnePass) else self.circuits.rows

    @cached_property
    def chunks(self) -> list[Chunk]:
        assert isinstance(self.circuits, Group)
        return list(chunks(self.circuits.circuits, self.moments, len(self.wires), self.device_model))

    def events(self, insertions: Mapping[int, Insertions]) -> Iterator[Event]:
        for index, moment in enumerate(self.moments):
            yield from noisy_events([moment], self.wires, self.device_model)
            if index in insertions:
                yield insertions[index]


class GroupSum(MeasurementProcess):
    """The weighted sum of a group's distributions, by order. With ``apart``, each circuit's own instead."""

    _shortname = "group"

    def __init__(
        self, wires: Any = None, *, group: WholeGroup, shots: np.ndarray | None = None, apart: bool = False
    ) -> None:
        self.group, self.shots, self.apart = group, shots, apart
        super().__init__(wires=wires)

    @property
    def numeric_type(self) -> type:
        return float

    @property
    def hash(self) -> int:
        return hash((self.group, id(self.shots), self.apart))

    def shape(self, shots: int | None = None, num_device_wires: int = 0) -> tuple[int, ...]:
        return (self.group.rows << len(self.group.axes),)


def prepare_group(tape: qml.tape.QuantumScript, rng: np.random.Generator) -> Pending:
    measurement: GroupSum = tape.measurements[0]
    whole = measurement.group
    if len(tape.operations) != len(whole.gates):
        raise QnecError("The differentiation method rewrote the circuit's gates. Use diff_method='parameter-shift'.")
    current = dict(zip(whole.gates, tape.operations, strict=True))
    view = {wire: reading(whole.device_model, wire, letter) for wire, letter in whole.axes.items()}
    matrix_of = cache(lambda gate: gate_matrix(gate, current[gate]))
    batch = tape.batch_size

    def flattened(sums: Any) -> Any:
        """From (batch, value, row). The light cone may have held no batched gate."""
        flat = qml.math.reshape(qml.math.transpose(sums, (0, 2, 1)), (qml.math.shape(sums)[0], -1))
        return flat[0] if batch is None else flat[np.arange(batch) % qml.math.shape(flat)[0]]

    if isinstance(whole.circuits, OnePass):
        mixing = whole.circuits.mixing
        task = compile_events(whole.events(whole.circuits.insertions), whole.wires, [view], matrix_of, len(mixing))
        return Pending([task], lambda results: flattened(contract(qml.math, results[0], mixing, [[0], [1]])))
    circuits = whole.circuits.circuits

    def finish(results: list[Any]) -> Any:
        if measurement.shots is not None:
            results = [
                _sampled(r, c, measurement.shots, batch or 1, rng) for r, c in zip(results, whole.chunks, strict=True)
            ]
        if measurement.apart:
            own = {i: r[rows] for r, c in zip(results, whole.chunks, strict=True) for i, rows in c.rows.items()}
            return [own[index].swapaxes(0, 1).reshape(own[index].shape[1], -1) for index in range(len(circuits))]
        total = 0
        for result, chunk in zip(results, whole.chunks, strict=True):
            weights = np.zeros((whole.rows, qml.math.shape(result)[0]))
            for index, rows in chunk.rows.items():
                weights[:, rows] += circuits[index].weight
            total = total + contract(qml.math, result, weights, [[0], [1]])
        return flattened(total)

    tasks = [compile_events(whole.events(chunk.insertions), whole.wires, [view], matrix_of) for chunk in whole.chunks]
    return Pending(tasks, finish)


def _sampled(exact: np.ndarray, chunk: Chunk, shots: np.ndarray, batch: int, rng: np.random.Generator) -> np.ndarray:
    """Each circuit's observed frequencies, over its ancillas and wires jointly."""
    observed = np.zeros((len(exact), batch, exact.shape[2]))
    by_size: dict[int, list[int]] = {}
    for index, rows in chunk.rows.items():
        by_size.setdefault(len(rows), []).append(index)
    for indices in by_size.values():
        rows = np.array([chunk.rows[index] for index in indices])
        joint = exact[rows].swapaxes(1, 2).reshape(len(rows), exact.shape[1], -1)
        own = np.broadcast_to(shots[indices, None], (len(rows), batch))
        frequencies = draw_counts(joint, own, rng) / own[:, :, None]
        observed[rows] = frequencies.reshape(len(rows), batch, rows.shape[1], -1).swapaxes(1, 2)
    return observed


def draw_counts(probabilities: np.ndarray, shots: Any, rng: np.random.Generator) -> np.ndarray:
    # Rounding keeps the draws independent of the last bits, which vary with how the work was split.
    cleaned = np.maximum(probabilities, 0).round(13)
    return rng.multinomial(shots, cleaned / cleaned.sum(axis=-1, keepdims=True))
