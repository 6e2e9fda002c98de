"""A plain density-matrix simulation that shares no code with the package."""

from collections import defaultdict

import numpy as np
import pennylane as qml
from scipy.linalg import expm

X, Y, Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])
LOWER = np.array([[0, 1], [0, 0]])


def jumps(name, tau, nbar=0.4):
    """Jump operators with their rates."""
    return {
        "amplitude_damping": [(tau, LOWER)],
        "dephasing": [(tau, Z)],
        "thermal": [(tau * (nbar + 1), LOWER), (tau * nbar, LOWER.T)],
        "pauli": [(tau, X), (tau / 2, Y), (tau / 4, Z)],
        "depolarizing": [(tau / 3, X), (tau / 3, Y), (tau / 3, Z)],
    }[name]


def channel(rates):
    generator = np.zeros((4, 4), complex)
    for rate, jump in rates:
        square = jump.conj().T @ jump
        generator += rate * (
            np.kron(jump, jump.conj()) - (np.kron(square, np.eye(2)) + np.kron(np.eye(2), square.T)) / 2
        )
    return expm(generator).reshape(2, 2, 2, 2)


def layers(operations):
    depth, found = defaultdict(int), defaultdict(list)
    for op in operations:
        level = max(depth[wire] for wire in op.wires) + (op.name != "Barrier")
        depth.update(dict.fromkeys(op.wires, level))
        found[level] += [op] * (op.name != "Barrier")
    return [found[level] for level in sorted(found) if found[level]]


def state(gates, wires, rates_at=lambda wire, layer, busy: []):
    """The final density matrix. ``rates_at`` gives the jumps on each wire after each layer."""
    wires = list(wires)
    count = len(wires)
    rho = np.zeros((2**count, 2**count), complex)
    rho[0, 0] = 1
    for number, layer in enumerate(layers(qml.tape.make_qscript(gates)().operations)):
        for op in layer:
            unitary = qml.matrix(op, wire_order=wires)
            rho = unitary @ rho @ unitary.conj().T
        for axis, wire in enumerate(wires):
            noise = channel(rates_at(wire, number, any(wire in op.wires for op in layer)))
            moved = np.tensordot(noise, rho.reshape([2] * 2 * count), ([2, 3], [axis, count + axis]))
            rho = np.moveaxis(moved, [0, 1], [axis, count + axis]).reshape(rho.shape)
    return rho


def expval(gates, observable, wires, rates_at=lambda wire, layer, busy: []):
    return np.trace(state(gates, wires, rates_at) @ qml.matrix(observable, wire_order=list(wires))).real
