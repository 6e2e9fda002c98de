"""Native, timed tapes as Qiskit circuits that the backend runs as they are."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import groupby
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Barrier, CircuitInstruction, Delay, Measure, Parameter, Reset
from qiskit.circuit.classical import expr
from qiskit.circuit.library import RZGate, get_standard_gate_name_mapping

from ..circuits.ir import Bit, Wire
from ..errors import QnecError
from ..tapes import operations

REGISTER = "c"
_NAMES = {"SX": "sx", "PauliX": "x", "Identity": "id", "CNOT": "cx", "CZ": "cz", "ECR": "ecr"}
_PLAIN = {
    **{name: get_standard_gate_name_mapping()[name] for name in _NAMES.values()},
    "reset": Reset(),
    "measure": Measure(),
}
# A name, its qubits, and a detail: a delay's length, a measurement's bit, or an RZ's condition.
_Instruction = tuple[str, tuple[int, ...], Hashable]


@dataclass(frozen=True)
class NativeCircuit:
    """Circuits with equal ``shape`` differ only in their RZ ``angles``, and can share one Qiskit circuit."""

    shape: tuple[_Instruction, ...]
    angles: list[float]
    columns: dict[Wire, int]  # the classical bit of each measured wire or recorded outcome
    seconds: float

    @property
    def width(self) -> int:
        return _classical_bits(self.shape)


def _classical_bits(shape: Sequence[_Instruction]) -> int:
    return sum(name == "measure" for name, _, _ in shape)


def read_native(ops: Sequence[Operator], measured: Sequence[Wire], target: Any) -> NativeCircuit:
    """``ops`` are on `Qubit` wires. An ancilla that was read in mid-circuit is not read again."""
    shape: list[_Instruction] = []
    angles: list[float] = []
    columns: dict[Wire, int] = {}
    ancillas: set[Wire] = set()
    last_delay: dict[int, int] = {}
    clock: dict[int, float] = {}

    def add(name: str, qubits: tuple[int, ...], detail: Hashable = None) -> None:
        shape.append((name, qubits, detail))
        timing = target[name].get(qubits) if name in _PLAIN and name in target else None
        for qubit in qubits:
            last_delay.pop(qubit, None)
            clock[qubit] = clock.get(qubit, 0.0) + (timing.duration or 0.0 if timing else 0.0)

    def measure(qubit: int, *names: Wire) -> None:
        column = 1 + max(columns.values(), default=-1)
        columns.update(dict.fromkeys(names, column))
        add("measure", (qubit,), column)

    for op in ops:
        qubits = tuple([wire.label for wire in op.wires])
        if isinstance(op, operations.Delay):
            seconds = op.hyperparameters["seconds"]
            if qubits[0] not in last_delay:
                add("delay", qubits, 0.0)
                last_delay[qubits[0]] = len(shape) - 1
            at = last_delay[qubits[0]]
            shape[at] = "delay", qubits, shape[at][2] + (round(seconds / target.dt) if target.dt else seconds)
            clock[qubits[0]] += seconds
        elif isinstance(op, qml.ops.Conditional):
            bits = tuple(columns[Bit(outcome.meas_uid)] for outcome in op.meas_val.measurements)
            add("rz", qubits, (bits, tuple(branch for branch, value in op.meas_val.items() if value)))
            angles.append(float(op.base.data[0]))
        elif op.name == "RZ":
            add("rz", qubits)
            angles.append(float(op.data[0]))
        elif isinstance(op, qml.ops.MidMeasure) and op.reset:  # a reset whose outcome is wanted was split before
            add("reset", qubits)
        elif isinstance(op, qml.ops.MidMeasure):
            measure(qubits[0], Bit(op.meas_uid), *ancillas.intersection(op.wires))
        elif not isinstance(op, operations.Scheduled):
            add("barrier" if isinstance(op, qml.Barrier) else _NAMES[op.name], qubits)
            ancillas.add(op.hyperparameters.get("ancilla"))
    for wire in measured:
        if wire not in columns:
            measure(wire.label, wire)  # type: ignore[attr-defined]
    if not np.isfinite(angles).all():
        raise QnecError("A gate's angle is NaN or infinite, so nothing was sent. Check the circuit's arguments.")
    return NativeCircuit(tuple(shape), angles, columns, max(clock.values(), default=0.0))


def as_pubs(circuits: Sequence[NativeCircuit], target: Any) -> list[tuple[QuantumCircuit, np.ndarray]]:
    """One parametrised circuit and its rows of values for each run of circuits with equal shape."""
    pubs = []
    for shape, alike in groupby(circuits, key=lambda circuit: circuit.shape):
        values = np.array([circuit.angles for circuit in alike])
        varies = (values != values[0]).any(axis=0)
        # Qiskit binds parameters in the order of their names.
        angles = [Parameter(f"a{index:07}") if varies[index] else value for index, value in enumerate(values[0])]
        pubs.append((_qiskit_circuit(shape, angles, target), values[:, varies]))
    return pubs


def _qiskit_circuit(shape: Sequence[_Instruction], angles: Sequence[Any], target: Any) -> QuantumCircuit:
    register = ClassicalRegister(_classical_bits(shape), REGISTER)
    qubits = QuantumRegister(target.num_qubits, "q")
    circuit = QuantumCircuit(qubits, register)
    remaining = iter(angles)
    detail: Any
    for name, on, detail in shape:
        if name == "rz" and detail:
            angle = next(remaining)
            for branch in detail[1]:
                _phase_if(circuit, list(zip(detail[0], branch, strict=True)), angle, on[0])
            continue
        if name == "rz":
            operation = RZGate(next(remaining))
        elif name == "delay":
            operation = Delay(int(detail)) if target.dt else Delay(detail, "s")
        else:
            operation = Barrier(len(on)) if name == "barrier" else _PLAIN[name]
        bits = [register[detail]] if name == "measure" else []
        circuit.append(CircuitInstruction(operation, [qubits[index] for index in on], bits), copy=False)
    return circuit


def _phase_if(circuit: QuantumCircuit, outcomes: list[tuple[int, int]], angle: Any, qubit: int) -> None:
    tests = [expr.lift(circuit.clbits[bit]) if value else expr.bit_not(circuit.clbits[bit]) for bit, value in outcomes]
    with circuit.if_test(reduce(expr.bit_and, tests)):  # one expression, as IBM does not nest conditions
        circuit.rz(angle, qubit)
