"""The paper's circuits, and three more for the benchmarks. Each is a function that applies gates."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pennylane as qml

RING = [(0, 1), (2, 3), (1, 2), (3, 0)]
LINE = RING[:3]
QAOA_ANGLES = np.array([[2.023075, 1.011537], [2.130055, 1.118518]])
MAXCUT = qml.dot([0.5] * 4 + [-2.0], [qml.Z(a) @ qml.Z(b) for a, b in RING] + [qml.I(0)])


def strength(theta: float) -> float:
    """The damping strength τ for the paper's angle ϑ: cos²(ϑ/2) = exp(−τ)."""
    return float(-2 * np.log(np.cos(theta / 2)))


def hadamards(depth: int) -> None:
    qml.X(0)
    for _ in range(depth - 1):
        qml.H(0)


def controlled_hadamards(depth: int) -> None:
    qml.X(0)
    qml.X(1)
    for _ in range(depth - 1):
        qml.CH([0, 1])


def repeated_cz(count: int = 15) -> None:
    qml.X(0)
    qml.X(1)
    for _ in range(count):
        qml.CZ([0, 1])


def zz_rotation(angle: float, first: int, second: int) -> None:
    qml.CNOT([first, second])
    qml.RZ(angle, second)
    qml.CNOT([first, second])


def qaoa(angles: np.ndarray = QAOA_ANGLES) -> None:
    """MaxCut on a square. The paper's angles need RZ(2ϑ) on each edge."""
    for wire in range(4):
        qml.H(wire)
    for cost, mixer in angles:
        for edge in RING:
            zz_rotation(2 * cost, *edge)
        for wire in range(4):
            qml.RX(2 * mixer, wire)


def grover() -> None:
    """One round of amplitude amplification on three qubits, which finds 110 and 111."""
    qml.X(2)
    for wire in range(3):
        qml.H(wire)
    qml.Toffoli([0, 1, 2])
    for gate in (qml.H, qml.X):
        gate(0)
        gate(1)
    qml.H(1)
    qml.CNOT([0, 1])
    qml.H(1)
    for gate in (qml.X, qml.H):
        gate(0)
        gate(1)


def bell_amplification() -> None:
    """Amplitude amplification on two qubits, towards a Bell state."""

    def prepare() -> None:
        qml.RY(2 * np.pi / 3, 0)
        qml.H(1)
        qml.CNOT([1, 0])

    prepare()
    qml.Z(1)
    for gate in (qml.X, qml.Z, qml.X):
        gate(0)
    qml.adjoint(prepare, lazy=False)()
    qml.X(0)
    qml.X(1)
    qml.CZ([0, 1])
    qml.X(0)
    qml.X(1)
    prepare()


def ising() -> None:
    """Three Trotter steps of a transverse-field chain."""
    for _ in range(3):
        for wire in range(4):
            qml.RX(0.5, wire)
        for edge in LINE:
            zz_rotation(0.6, *edge)


ANSATZ_ANGLES = np.array(
    [
        [1.964, 2.819, 2.437, 0.708],
        [0.943, 2.744, 0.017, 2.58],
        [2.504, 1.47, 0.952, 0.875],
        [0.801, 1.398, 1.585, 1.739],
        [3.127, 2.49, 1.955, 3.107],
    ]
)


def ansatz(angles: np.ndarray = ANSATZ_ANGLES) -> None:
    """Rows of RY gates, with CZ gates along a line between each two."""
    for row, own in enumerate(angles):
        for edge in LINE if row else ():
            qml.CZ(edge)
        for wire in range(4):
            qml.RY(own[wire], wire)


def ghz_parity(wires: int = 5) -> None:
    qml.H(0)
    for wire in range(1, wires):
        qml.CNOT([wire - 1, wire])
    qml.Barrier(range(wires))
    for wire in range(wires):
        qml.H(wire)


def brickwork(angles: np.ndarray) -> None:
    """Layers of RY gates and of CZ gates in turn, with one row of angles for each two layers."""
    wires = angles.shape[1]
    for row, own in enumerate(angles):
        for wire in range(wires):
            qml.RY(own[wire], wire)
        for wire in range(row % 2, wires - 1, 2):
            qml.CZ([wire, wire + 1])


def parity(wires: int) -> qml.operation.Operator:
    return qml.prod(*map(qml.Z, range(wires)))


@dataclass(frozen=True)
class Case:
    gates: Callable[[], None]
    observable: qml.operation.Operator
    wires: int

    def qnode(self, device: qml.devices.Device, shots: int | None = None) -> qml.QNode:
        def circuit() -> qml.measurements.ExpectationMP:
            self.gates()
            return qml.expval(self.observable)

        return qml.QNode(circuit, device, shots=shots)

    @property
    def ideal(self) -> float:
        return float(self.qnode(qml.device("default.qubit"))())


_CHAIN = qml.sum(*(qml.Z(wire) @ qml.Z(wire + 1) for wire in range(3)), *(0.5 * qml.Z(wire) for wire in range(4)))
ACCURACY_SUITE = {
    "qaoa": Case(qaoa, MAXCUT, 4),
    "grover": Case(grover, qml.Projector([1, 1], wires=[0, 1]), 3),
    "ising": Case(ising, qml.dot([0.25] * 4, [qml.Z(wire) for wire in range(4)]), 4),
    "ansatz": Case(ansatz, _CHAIN, 4),
    "ghz": Case(ghz_parity, parity(5), 5),
}
